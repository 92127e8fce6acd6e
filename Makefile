PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -p no:cacheprovider

QUICK := quick-demo quick-scanner quick-simulator quick-others
SLOW := slow-measuring slow-faults slow-internet slow-scanner slow-others
IN_PARALLEL := $(MAKE) --no-print-directory --keep-going --jobs --output-sync=target

.PHONY: demo test test-all compiled $(QUICK) $(SLOW) lint setup

# Where tor cannot be installed, the demo says so, and uses the simulator.
demo: .venv/installed
	@$(BIN)/diprober setup || true
	@$(BIN)/diprober demo

# The simulator's inner loops are compiled while the demo's network starts, or each group would compile them itself.
test: setup
	@$(IN_PARALLEL) $(QUICK)

test-all: test
	@$(IN_PARALLEL) $(SLOW)

# The tests against real tor mostly wait, so they run beside the others, which give way to them.
quick-demo:
	$(PYTEST) -m "not slow" tests/real_tor

quick-scanner:
	nice -n 10 $(PYTEST) -m "not slow" tests/prober

quick-simulator: compiled
	nice -n 10 $(PYTEST) -m "not slow" tests/sim tests/estimator/methods

quick-others: compiled
	nice -n 10 $(PYTEST) -m "not slow" $(addprefix --ignore tests/,real_tor prober sim estimator/methods)

compiled:
	@nice -n 10 $(BIN)/diprober --quiet simulate --set scale=0.01 --epochs 1 --method actual >/dev/null

slow-faults slow-internet:
	nice -n 5 $(PYTEST) -m slow tests/real_tor/$(subst slow-,test_,$@).py

slow-measuring:
	$(PYTEST) -m slow tests/real_tor $(foreach name,faults internet,--ignore tests/real_tor/test_$(name).py)

slow-scanner:
	nice -n 10 $(PYTEST) -m slow tests/prober

slow-others:
	nice -n 10 $(PYTEST) -m slow --ignore tests/real_tor --ignore tests/prober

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
