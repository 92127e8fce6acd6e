PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -p no:cacheprovider

.PHONY: demo test test-units test-measuring test-faults lint setup

demo: setup
	$(BIN)/diprober demo

# The tests against real tor mostly wait, so they run beside the others, which give way to them.
test: setup
	@$(MAKE) --no-print-directory --keep-going --jobs=3 --output-sync=target test-units test-measuring test-faults

test-units:
	nice $(PYTEST) --ignore tests/real_tor

test-measuring:
	$(PYTEST) tests/real_tor --ignore tests/real_tor/test_faults.py

test-faults:
	$(PYTEST) tests/real_tor/test_faults.py

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

setup: .venv/installed
	@$(BIN)/diprober setup

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "DiProber needs Python 3.11 or later: make PYTHON=python3.11")'
	@$(PYTHON) -m venv .venv || { echo "Python's venv module is missing: install python3-venv." >&2; exit 1; }
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@
