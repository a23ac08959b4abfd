PYTHON ?= python3
PYTHON_3_13 ?= python3.13
HOME_ASSISTANT ?= .venv/home-assistant
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test test-home-assistant lint bench schemas

demo: .venv/.product
	$(BIN)/airobe demo

test: lint .venv/node/node_modules/ocpp-rpc
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# The driver's tests again, and discovery, against a real Home Assistant. That needs Python 3.13 and a few minutes to install.
test-home-assistant: .venv/.tools $(HOME_ASSISTANT)/.installed
	AIROBE_HOME_ASSISTANT=$(abspath $(HOME_ASSISTANT))/bin/python $(BIN)/pytest \
		tests/agent/devices/test_entities.py tests/agent/real_discovery.py

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# ONLY=planning runs one file of benchmarks/.
bench: .venv/.tools .venv/node/node_modules/ocpp-rpc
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

# An independent OCPP implementation to test against. Without npm, those tests are skipped, or in CI fail.
.venv/node/node_modules/ocpp-rpc: | $(BIN)/pip
	@if command -v npm >/dev/null; then \
		npm install --silent --prefix .venv/node --no-save --no-package-lock --ignore-scripts ocpp-rpc@2.2.1; \
	fi

$(HOME_ASSISTANT)/.installed:
	$(PYTHON_3_13) -m venv $(HOME_ASSISTANT)
	$(HOME_ASSISTANT)/bin/pip install --quiet homeassistant==2025.4.4 paho-mqtt==2.1.0 'pycares<4.9'
	@touch $@
