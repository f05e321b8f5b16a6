PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint requirements.lock
BENCHMARKS ?= $(basename $(notdir $(shell grep -l __main__ benchmarks/*.py)))

.PHONY: demo install test lint kafka kafka-stop bench soak lock
.NOTPARALLEL:

demo: install
	$(BIN)/tidewatt demo

install: .venv/installed

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka:
	@$(PYTHON) -m tests.support.kafka start

kafka-stop:
	@$(PYTHON) -m tests.support.kafka stop

# Every benchmark runs, even after one has failed.
bench: .venv/installed-dev
	@status=0; for name in $(BENCHMARKS); do echo "== $$name"; $(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

soak: .venv/installed-dev
	$(BIN)/python -m tests.soak

# The newest versions that pyproject.toml allows.
lock: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --dry-run --ignore-installed --report .venv/resolved.json '.[dev]'
	$(BIN)/python -c 'import json; \
	    found = [each["metadata"] for each in json.load(open(".venv/resolved.json", "rb"))["install"] if not each["is_direct"]]; \
	    open("requirements.lock", "w").writelines(sorted("{name}=={version}\n".format(**each).lower() for each in found))'

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("tidewatt needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/installed: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing tidewatt into .venv. The first time takes about a minute."
	@$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing tidewatt and its development tools into .venv."
	@$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed
