PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test docs bench accuracy check-install check-minimums

demo: .venv/installed
	$(BIN)/otfs replay recordings/paper
	$(BIN)/otfs simulate

quick: .venv/installed-for-tests
	$(BIN)/pytest -n 2 --dist worksteal -q -m 'not slow'

test: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal --durations 10

docs: .venv/installed-for-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/site
	@echo The manual is at build/site/index.html

# A pinned OpenBLAS kernel would slow the baseline, and flatter every ratio.
bench: .venv/installed-for-tests
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m tests.benchmarks.speed
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m tests.benchmarks.machine

accuracy: .venv/installed
	$(BIN)/python -m tests.benchmarks.accuracy
	$(BIN)/python -m tests.benchmarks.sky
	$(BIN)/python -m tests.benchmarks.rates energy crowds

check-install: .venv/installed-for-tests
	bash .ci/check-install

check-minimums: .venv/installed-for-tests
	bash .ci/check-install --minimums

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test,dask,oracle]'
	touch $@ .venv/installed

.venv/installed-for-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs,dask]'
	touch $@ .venv/installed
