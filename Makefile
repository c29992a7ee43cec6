PYTHON ?= python3
VENV ?= .venv
# Versions to hold, such as jax==0.10.2.
PINS ?=
BIN := $(VENV)/bin

# Python compiles only the modules that it imports, once; pip would compile them all.
INSTALL := $(BIN)/pip install --quiet --no-compile $(PINS) --editable
unexport PYTHONDONTWRITEBYTECODE

# Where glibc offers huge pages, they speed up compiling.
PYTEST := GLIBC_TUNABLES=glibc.malloc.hugetlb=1 $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-all smoke quick check benchmarks reference examples

demo: $(VENV)/has-package
	$(BIN)/levylibor demo

test: $(VENV)/has-tools
	$(PYTEST) -m 'not whole and not long' $(ARGS)

# With the notebooks, the manual's pages, the wheel, the tests that start other processes, and the long ones.
test-all: $(VENV)/has-tools
	$(PYTEST) $(ARGS)

# Every engine, and every kind of user's function.
smoke: $(VENV)/has-tools
	$(PYTEST) -m smoke $(ARGS)

# The readers, the formulas, Fourier's prices and the store of programs.
QUICK := formulas model products inputs readers bootstrap fourier programs
quick: $(VENV)/has-tools
	$(PYTEST) $(wildcard $(QUICK:%=tests/*/test_%.py))

check: $(VENV)/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/has-tools
	$(BIN)/python -m benchmarks $(ARGS)

reference: $(VENV)/has-package
	$(BIN)/python docs/write_reference.py
	$(BIN)/python docs/write_tables.py

examples: $(VENV)/has-package
	MPLBACKEND=agg $(BIN)/python docs/write_examples.py $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

$(VENV)/has-tools: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ $(VENV)/has-package
