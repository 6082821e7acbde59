# Each target makes the environment it needs. Use `make PYTHON=python3.13 VENV=.venv313 test` for another Python.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A file's tests share compiled code, so one process runs them all. The quick doctests come last.
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all test-oldest lint docs bench notebooks

demo: $(VENV)/.package
	$(BIN)/jaxlik demo

test: $(VENV)/.test
	$(PYTEST) --quick

test-all: $(VENV)/.test $(VENV)/.manual
	$(PYTEST)

# The tests of reading data, with these libraries at the lowest versions that pyproject.toml allows.
# Those versions need Python 3.11 or 3.12.
OLDEST := formulaic|narwhals|numpy|openpyxl|pandas|scipy
test-oldest: $(VENV)/.test
	$(BIN)/pip install --quiet --upgrade --only-binary :all: --target $(VENV)/oldest \
		$$(sed -nE 's/^ *"($(OLDEST))>=([0-9.]+)",/\1==\2/p' pyproject.toml)
	PYTHONPATH=$(abspath $(VENV))/oldest $(PYTEST) --quick \
		$(patsubst %,tests/test_%.py,columns formulas reader recorded_data)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.manual
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "pip>=25.1"
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.manual $(VENV)/.bench: $(VENV)/.%: $(VENV)/.package
	$(BIN)/pip install --quiet --editable . --group $*
	touch $@
