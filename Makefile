PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint kernels test-oldest docs bench

# Tests and benchmarks start the command many times, and its bytecode is written when it is first needed.
unexport PYTHONDONTWRITEBYTECODE

demo: .venv/installed
	$(BIN)/mmnl fit sample_data/visits.csv --feature price -o .venv/shop.parquet
	$(BIN)/mmnl evaluate .venv/shop.parquet sample_data/later_visits.csv
	$(BIN)/mmnl recommend .venv/shop.parquet --revenues sample_data/revenues.csv --max-size 3

test: .venv/installed-dev
	$(MAKE) --jobs 2 lint kernels
	$(BIN)/pytest -n 2 --dist loadgroup

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Or each of pytest's workers would compile them for itself.
kernels: .venv/installed-dev
	$(BIN)/mmnl compile -q

# With each dependency at its lower bound. Only uv can resolve to those; the tools of `dev` stay at their newest.
test-oldest: .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip compile --quiet --python .venv-oldest --resolution lowest-direct \
		--extra plot --extra cluster --extra delta pyproject.toml > .venv-oldest/bounds.txt
	$(BIN)/uv pip install --quiet --python .venv-oldest --constraint .venv-oldest/bounds.txt --editable ".[dev]"
	.venv-oldest/bin/pytest -n 2 --dist loadgroup $(TESTS)

docs: .venv/installed
	$(BIN)/python docs/make_reference.py > docs/commands.md

# Benchmarks that call the library run with one BLAS thread, as the command does; peers keep their defaults.
OF_THE_LIBRARY := kernel scale accuracy figures calibration attributes exploration pricing decisions
OF_COMMANDS := release whole_shop recommend prepare events conjoint cluster compare

bench: SHELL := bash -o pipefail
bench: export OLD_MMNL := .venv-1.0.0/bin/mmnl
bench: export BEMB_PYTHON := .venv-bemb/bin/python
bench: .venv/installed-bench .venv-1.0.0/installed .venv-bemb/installed
	$(BIN)/mmnl compile -q
	rm -rf .bench && mkdir .bench
	for script in $(OF_THE_LIBRARY); do \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/$$script.py | tee .bench/$$script.md || exit; done
	for script in $(OF_COMMANDS); do $(BIN)/python benchmarks/$$script.py | tee .bench/$$script.md || exit; done
	$(BIN)/python benchmarks/to_docs.py .bench/*.md

.venv-1.0.0/installed:
	$(PYTHON) -m venv .venv-1.0.0
	.venv-1.0.0/bin/pip install --quiet "git+file://$(CURDIR)@38e8262"
	touch $@

# BEMB needs NumPy 1, and torch_scatter needs torch in place before it builds.
.venv-bemb/installed:
	$(PYTHON) -m venv .venv-bemb
	.venv-bemb/bin/pip install --quiet setuptools wheel polars torch torch-choice bemb
	.venv-bemb/bin/pip install --quiet --no-build-isolation torch_scatter
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@

.venv/installed-bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	touch $@
