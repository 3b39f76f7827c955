PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= $(VENV)/lowest
TESTS ?= --numprocesses 2 --dist loadfile
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-lowest soak bench

# A leak exits 1, which is the answer that the last check is meant to give.
demo: $(VENV)/has-opacert
	$(BIN)/opacert check cases/vehicle.toml --certificate $(VENV)/vehicle.json
	$(BIN)/opacert verify cases/vehicle.toml $(VENV)/vehicle.json
	$(BIN)/opacert check cases/two_rooms.toml
	$(BIN)/opacert check cases/two_rooms.toml --delta 0.05; test $$? -eq 1

test: $(VENV)/has-extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

# Each >= of pyproject.toml becomes an ==, in an environment of its own. TESTS=... narrows the run.
test-lowest: $(LOWEST)/has-lowest
	$(LOWEST)/bin/pytest -q $(TESTS)

soak: $(VENV)/has-extra-test
	$(BIN)/python tests/soundness/soak.py

# Compiled as an install would be, since start-up is among the things timed.
bench: $(VENV)/has-extra-bench
	$(BIN)/python -m compileall -q cli.py opacert falsify certify opacity_model
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-opacert: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/has-extra-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@

$(LOWEST)/has-lowest: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '"[A-Za-z0-9-]+>=[0-9.]+"' pyproject.toml | grep -v setuptools | tr -d '"' | sed 's/>=/==/' > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --constraint $(LOWEST)/lowest.txt --editable ".[test]"
	touch $@
