PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup
SITE := import sysconfig; print(sysconfig.get_path("purelib"))

.PHONY: run test test-quick test-lowest test-faults test-long lint docs install install-dev install-lowest

run: install
	$(BIN)/ububu run jobs/digits.toml --out runs/digits --address local

test: install-dev
	$(PYTEST)

# The kernels, the estimator, the store and a few whole runs. None of them starts a cluster.
QUICK := tests/data tests/ububu/kernels tests/ububu/multilevel tests/mcmc tests/store tests/transforms/test_structure.py \
	tests/inference/test_api.py tests/test_architecture.py tests/test_job_file.py \
	--ignore tests/ububu/kernels/test_cuda_lowering.py --ignore tests/store/test_s3.py -k 'not format3-maps'

test-quick: install-dev
	$(PYTEST) $(QUICK)

# The same, with the lowest versions that pyproject.toml allows. They shadow those in the main environment.
test-lowest: $(VENV)/installed-lowest
	$(PYTEST:$(BIN)/%=$(VENV)/lowest/bin/%) $(QUICK)

install-lowest: $(VENV)/installed-lowest

$(VENV)/installed-lowest: $(VENV)/installed-dev .ci/lowest.py
	$(BIN)/python -m venv --clear --without-pip $(VENV)/lowest
	$(BIN)/python -c '$(SITE)' > $$($(VENV)/lowest/bin/python -c '$(SITE)')/main.pth
	$(BIN)/python .ci/lowest.py > $(VENV)/lowest/requirements.txt
	$(VENV)/lowest/bin/python -m pip install --quiet --requirement $(VENV)/lowest/requirements.txt
	@touch $@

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
