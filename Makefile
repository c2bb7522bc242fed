PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo live test lint pictures

demo: .venv/.product
	$(BIN)/netsim run scenarios/quickstart.toml

# The embedded broker, the center and its dashboard, and simulated nodes in real time.
# The nodes wait for the broker, and get their own process group so that Ctrl-C stops the center first.
define AFTER_BROKER
import os, socket, sys, time
os.setpgrp()
while socket.socket().connect_ex(("127.0.0.1", 18830)):
    time.sleep(0.2)
os.execv(sys.argv[1], sys.argv[1:])
endef
live: export AFTER_BROKER := $(AFTER_BROKER)
live: .venv/.product
	@$(BIN)/python -c "$$AFTER_BROKER" \
	  $(BIN)/netsim play scenarios/live-demo.toml --broker mqtt://127.0.0.1:18830 & nodes=$$!; \
	trap 'kill $$nodes 2>/dev/null' EXIT HUP INT TERM; $(BIN)/fusion serve configs/demo.toml

# Compiled first, or with PYTHONDONTWRITEBYTECODE each process that a test starts would do it anew.
# Four workers even on two cores, since the live tests mostly wait.
test: .venv/.compiled
	$(BIN)/python -m compileall -q fusion netsim
	$(BIN)/pytest -n 4 --dist worksteal $(OPTIONS)

# Numba compiles once here, and not in each worker.
.venv/.compiled: .venv/.test $(wildcard fusion/selection/*.py)
	@rm -rf .venv/run
	$(BIN)/netsim run scenarios/quickstart.toml --out .venv/run >/dev/null
	@touch $@

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The README's pictures. Needs Chromium on PATH.
pictures: .venv/.test
	$(BIN)/python docs/pictures.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "wakeset needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@ .venv/.product
