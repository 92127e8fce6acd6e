PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint setup reproduce

demo: setup
	$(BIN)/diprober demo

# The tests against real tor mostly wait, so they run beside the others.
test: setup
	@status=0; \
	$(BIN)/pytest -q -p no:cacheprovider tests/real_tor/test_measuring.py tests/real_tor/test_demo.py & measuring=$$!; \
	$(BIN)/pytest -q --ignore tests/real_tor/test_measuring.py --ignore tests/real_tor/test_demo.py || status=1; \
	wait $$measuring || status=1; exit $$status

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
