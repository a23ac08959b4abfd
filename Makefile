PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint bench schemas

demo: .venv/.product
	$(BIN)/airobe demo

test: lint
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# ONLY=planning runs one file of benchmarks/.
bench: .venv/.tools
	$(BIN)/python benchmarks/run.py $(ONLY)

schemas: .venv/.product
	$(BIN)/python -m airobe_core.schemas docs/schemas

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("airobe needs Python 3.11 or later; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv; this takes a minute or two, once."
	@$(INSTALL) --editable .
	@touch $@

.venv/.tools: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv, with the test tools; this takes a minute or two, once."
	@$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.product
