# Each target sets up its own environment on first use.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-slow test-hosts docs lint clean

# The demo's Ray cluster is the library's private one: on loopback, with a scratch home.
demo: $(VENV)/.has-examples
	RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 RAY_ADDRESS= \
		$(BIN)/python examples/market_risk.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow and not hosts" $(PYTEST_ARGS)

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow $(PYTEST_ARGS)

# As root. The hosts are in a new network namespace, which has no route to anything else.
test-hosts: $(VENV)/.has-test
	unshare --net $(BIN)/python -m pytest -q tests/distributed/test_hosts.py $(PYTEST_ARGS)

# The manual as a site, in output/site. A warning fails it.
docs: $(VENV)/.has-docs
	$(BIN)/python -m mkdocs build --strict

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV) output

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
