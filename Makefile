PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test lint docs reference venv

# The main job, small: the paper's setting and ours. Running it again picks up where it stopped.
# The download is short, so it takes a large share of validation days to span more than one season.
STUDY := --agents scripts/mlp-small.toml scripts/ppo-small.toml --representations laxity vehicles \
	--vary context+action=price+scaled-total,rich+fraction --seeds 8 \
	--set validations=5 --set validation_share=0.4

run: .venv/installed
	@if $(BIN)/evcs download > /dev/null; then station=caltech-ercot; else \
		echo "note: With no download, this study uses GENERATED stays and prices." >&2; \
		station=workplace; \
	fi; \
	set -x; $(BIN)/evcs compare --env $$station $(STUDY) --out runs/small-$$station

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site. It fails on a broken link, and on a generated page that is out of date.
docs: .venv/installed-dev
	$(BIN)/python docs/write_reference.py --check
	$(BIN)/mkdocs build --strict
	@echo "The site is in site/. Its search needs a web server: run $(BIN)/mkdocs serve"

# Writes the generated parts of docs/reference/python.md, settings.md and commands.md again.
reference: .venv/installed-dev
	$(BIN)/python docs/write_reference.py

venv:
	@$(PYTHON) .ci/make-venv

.venv/installed: pyproject.toml constraints.txt evcs_torch/_version.py | venv
	@echo "Installing evcs-torch into .venv; the first time takes a few minutes."
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt evcs_torch/_version.py | venv
	@echo "Installing evcs-torch and its test tools into .venv; the first time takes a few minutes."
	$(INSTALL) '.[dev]'
	touch .venv/installed $@

# For .ci/check-gpu. It lies apart, since PyTorch takes other paths wherever it can import Triton.
.venv/triton/installed: constraints.txt | venv
	@echo "Installing Triton into .venv/triton, which takes 0.7 GB."
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --constraint constraints.txt \
		--target .venv/triton triton
	touch $@
