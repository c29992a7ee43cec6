PYTHON ?= python3
BIN := .venv/bin

# Python compiles only the modules that it imports, once; pip would compile them all.
INSTALL := $(BIN)/pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick check benchmarks reference

demo: .venv/has-package
	$(BIN)/levylibor demo

test: .venv/has-tools
	$(BIN)/pytest -n 2 --dist loadfile

# The readers, the formulas, Fourier's prices and the store of programs.
QUICK := formulas model products inputs readers bootstrap fourier programs
quick: .venv/has-tools
	$(BIN)/pytest -n 2 --dist loadfile $(QUICK:%=tests/test_%.py)

check: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/has-tools
	$(BIN)/python -m benchmarks $(ARGS)

reference: .venv/has-package
	$(BIN)/python docs/write_reference.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/has-tools: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ .venv/has-package
