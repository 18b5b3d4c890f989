PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-quick lint docs reference venv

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
	$(PYTEST)

# Fast tests of every package. They must fit into 2 minutes on 2 cores, of which numba takes about
# one to compile its kernels in a new clone. `envs/test_held_peaks.py` stands for `peaks`.
QUICK := \
	advice/test_advise.py::test_the_saving_is_the_gap_between_the_rates \
	agents/test_reinforce.py::test_the_paper_update_follows_the_closed_form_gradient \
	baselines/test_optimum.py baselines/test_site_bill.py \
	cli/test_data.py cli/test_dispatch.py cli/test_outputs.py \
	data/test_align.py data/test_generator.py data/test_tariffs.py data/test_timeline.py \
	deploy/test_ocpp.py deploy/test_safe_limits.py deploy/test_state_file.py \
	envs/test_adapters.py envs/test_held_peaks.py envs/test_observations.py \
	reading/test_meters.py reading/test_prices.py reading/test_sessions.py \
	runs/test_settings.py \
	sim/test_paper.py \
	stored/test_state_1.py \
	study/test_answer.py study/test_intervals.py

test-quick: .venv/installed-dev
	$(PYTEST) $(addprefix tests/,$(QUICK))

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

# For .ci/run. Most of the installed modules are never imported, so pip compiles none to bytecode.
.venv/installed-ci: pyproject.toml constraints.txt evcs_torch/_version.py | venv
	@echo "Installing evcs-torch, its test tools, Minari and PySAM into .venv."
	$(INSTALL) '.[dev,minari,pysam]' --no-compile
	touch .venv/installed .venv/installed-dev $@

# For .ci/check-gpu. It lies apart, since PyTorch takes other paths wherever it can import Triton.
.venv/triton/installed: constraints.txt | venv
	@echo "Installing Triton into .venv/triton, which takes 0.7 GB."
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --no-compile \
		--constraint constraints.txt --target .venv/triton triton
	touch $@
