PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n logical --maxprocesses 4 --dist loadfile

.PHONY: demo test test-thorough test-slow test-release test-parallel test-newest test-lowest test-options lint docs figures benchmark

demo: $(VENV)/.core
	$(BIN)/pcjax demo

test: $(VENV)/.dev
	$(PYTEST) -m 'not slow and not thorough'

test-thorough: $(VENV)/.dev
	$(PYTEST) -m 'thorough and not slow'

test-slow: $(VENV)/.dev
	$(PYTEST) -m 'slow and not release'

test-release: $(VENV)/.dev
	$(PYTEST) -m release

test-parallel: $(VENV)/.dev
	PCJAX_PARALLEL=1 $(PYTEST)

# The two ends of the versions that pyproject.toml allows. These need uv.
# pandas is resolved again, because lifelines, a peer in the tests, holds it below users' version.
test-newest: VERSIONS := 3.14 highest
test-lowest: VERSIONS := 3.11 lowest-direct
test-newest test-lowest:
	uv venv --clear --python $(firstword $(VERSIONS)) build/$@
	uv pip install --python build/$@ --resolution $(lastword $(VERSIONS)) --editable '.[dev]'
	uv pip install --python build/$@ --resolution $(lastword $(VERSIONS)) --upgrade-package pandas --editable .
	build/$@/bin/pytest -n logical --maxprocesses 4 --dist loadfile -m 'not slow'

test-options: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/pytest -p ignore_options -m 'slow or not slow' tests --ignore tests/test_docs.py --ignore tests/test_public_api.py --ignore tests/test_new_processes.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python tests/check_privacy.py

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

figures: $(VENV)/.dev
	PCJAX_FIGURES=1 $(BIN)/pytest tests/test_docs.py

benchmark: $(VENV)/.benchmark
	$(BIN)/python benchmarks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pcjax needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
