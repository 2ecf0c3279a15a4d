# Every target sets up .venv first. PYTHON must be 3.15 or newer.
PYTHON ?= python3
TORCH ?= torch
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

SCRIPTS = $(shell find recipes .ci -name '*.sh' 2>/dev/null) .ci/run

.PHONY: help venv neural demo test test-slow coverage lint docs bench

help:
	@echo 'make demo       train and test a small recogniser in exp/demo'
	@echo 'make neural     add the extra for neural models (a build of your choice in TORCH=torch==VERSION)'
	@echo 'make test       run the quick tests'
	@echo 'make test-slow  run whole recipes and a real Slurm'
	@echo 'make coverage   run the quick tests and list the lines that they miss'
	@echo 'make lint       check style, types, import layers and shell scripts'
	@echo 'make docs       write docs/commands.md from the parser and conf/'
	@echo 'make bench      time each stage beside other tools (options in BENCH="--work DIR")'

venv: .venv/.dev

# The stamp is written last, so an interrupted install is tried again.
.venv/.base .venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.$(filter-out [base],[$*])'
	@$(BIN)/python -m compileall -q bayesctx # as pip does for any install that is not editable
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 15) and "needs Python 3.15 or newer: set PYTHON")'
	$(PYTHON) -m venv .venv

neural: venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check '$(TORCH)' --editable '.[neural]'

demo: .venv/.base
	recipes/demo/run.sh --work exp/demo

test: venv
	$(BIN)/pytest -n 2

test-slow: venv
	$(BIN)/pytest -m slow -n 2 --dist loadgroup

coverage: venv
	$(BIN)/pytest -n 2 --cov --cov-report=term-missing:skip-covered

lint: venv
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck -x --source-path=SCRIPTDIR $(SCRIPTS)

docs: venv
	$(BIN)/python docs/make_commands.py

bench: venv .venv/.bench
	$(BIN)/python -m benchmarks $(BENCH)
