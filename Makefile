PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint docs lowest newest

run: .venv/installed
	$(BIN)/epiloop run sereno

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build && MYPYPATH="$$(echo __editable__.epiloop-*)" ../$(BIN)/mypy --config-file ../pyproject.toml -p epiloop

# It runs the tutorial too. The site opens from build/docs/index.html.
docs: .venv/installed-dev
	$(BIN)/python docs/generate.py
	PATH="$(CURDIR)/$(BIN):$$PATH" sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

# The lowest version of each dependency that pyproject.toml allows, in an environment of its own.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	build/lowest/bin/python -m pip install --quiet uv
	build/lowest/bin/uv pip install --quiet --python build/lowest --resolution lowest-direct ".[cluster,contacts,gym]"
	build/lowest/bin/python -P tests/every_dependency.py

# All tests on the newest Python that the dependencies support, in an environment of its own.
NEWEST ?= python3.14
newest:
	$(NEWEST) -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet ".[dev]"
	build/newest/bin/pytest -n auto --maxprocesses 4 --dist worksteal

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "epiloop needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# A strict editable install links each file, so it is made again when a folder gains or loses one.
FOLDERS := $(shell find inputs plant estimators controllers scenarios report cli -type d -not -name __pycache__)
INSTALL := $(BIN)/python -m pip install --quiet --config-settings editable_mode=strict --editable

.venv/installed: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/installed-dev: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(INSTALL) ".[dev]"
	@touch $@ .venv/installed
