PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test lint venv

# The main job, small. Running it again picks up where it stopped.
run: .venv/installed
	$(BIN)/evcs compare --agents linear mlp --seeds 2 --steps 4e6 --set num_envs=256 --out runs/demo

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

venv:
	@$(PYTHON) .ci/make-venv

.venv/installed: pyproject.toml constraints.txt | venv
	@echo "Installing evcs-torch into .venv; the first time takes a few minutes."
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | venv
	@echo "Installing evcs-torch and its test tools into .venv; the first time takes a few minutes."
	$(INSTALL) '.[dev]'
	touch .venv/installed $@
