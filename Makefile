PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -p no:cacheprovider

GROUPS := test-units test-demo test-measuring test-faults test-internet
SIMULATING := tests/estimator/methods tests/sim

.PHONY: demo test $(GROUPS) test-simulating test-scanning test-parts lint setup

demo: .venv/installed
	@$(BIN)/diprober setup
	$(BIN)/diprober demo --conditions internet,dedicated-helpers --or-ideal --epochs 2

# The tests against real tor mostly wait, so they run beside the others, which give way to them.
# The simulator's inner loops are compiled first, or each group would do so itself.
test: setup
	@$(BIN)/diprober simulate --set scale=0.01 --epochs 1 --method actual >/dev/null 2>&1
	@$(MAKE) --no-print-directory --keep-going --jobs --output-sync=target $(GROUPS)

test-units: test-simulating test-scanning test-parts

test-simulating:
	nice -n 10 $(PYTEST) $(SIMULATING)

test-scanning:
	nice -n 10 $(PYTEST) tests/prober

test-parts:
	nice -n 10 $(PYTEST) --ignore tests/real_tor --ignore tests/prober $(addprefix --ignore ,$(SIMULATING))

test-demo:
	$(PYTEST) tests/real_tor/test_demo.py

test-faults test-internet:
	nice -n 5 $(PYTEST) tests/real_tor/$(subst -,_,$@).py

test-measuring:
	$(PYTEST) tests/real_tor $(foreach name,demo faults internet,--ignore tests/real_tor/test_$(name).py)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

setup: .venv/dev
	@$(BIN)/diprober setup

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "DiProber needs Python 3.11 or later: make PYTHON=python3.11")'
	@$(PYTHON) -m venv .venv || { echo "Python's venv module is missing: install python3-venv." >&2; exit 1; }
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@
