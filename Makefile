PYTHON ?= python3
BIN := .venv/bin

# Python compiles only the modules that it imports, once; pip would compile them all.
INSTALL := $(BIN)/pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test check benchmarks

demo: .venv/has-package
	$(BIN)/levylibor demo

test: .venv/has-tools
	$(BIN)/pytest -n 2 --dist loadfile

check: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/has-tools
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/has-tools: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ .venv/has-package
