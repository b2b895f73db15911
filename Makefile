PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: run test test-quick test-faults test-long lint docs install install-dev

run: install
	$(BIN)/ububu run jobs/digits.toml --out runs/digits --address local

test: install-dev
	$(PYTEST)

# The kernels, the estimator, the store and a few whole runs. None of them starts a cluster.
QUICK := tests/data tests/kernels tests/multilevel tests/store tests/test_api.py tests/test_architecture.py \
	tests/test_job_file.py --ignore tests/kernels/test_cuda_lowering.py --ignore tests/store/test_s3.py

test-quick: install-dev
	$(PYTEST) $(QUICK)

test-faults: install-dev
	$(BIN)/python -m pytest -m fault

test-long: install-dev
	$(PYTEST) -m long

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install-dev
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/site

install: $(VENV)/installed
install-dev: $(VENV)/installed-dev

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/installed
