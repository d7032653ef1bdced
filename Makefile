PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test smoke snapshot lint docs floors

demo: $(VENV)/base
	$(BIN)/python -m factorimpute

# One numerical thread for each of pytest's workers.
test: $(VENV)/dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

smoke: $(VENV)/dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m smoke

# Write again the numbers that guard refactoring, after a change that is meant to move them.
snapshot: $(VENV)/dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.snapshot

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

# The tests again, on the oldest releases that pyproject.toml allows.
floors: $(VENV)/base
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/floors
	$(BIN)/uv pip install --quiet --python $(VENV)/floors/bin/python --resolution lowest-direct -e ".[test]"
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(VENV)/floors/bin/python -m pytest -n auto --maxprocesses 4

$(VENV)/base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python -e .
	touch $@

# Several tests start processes, each of which would otherwise compile its imports anew.
$(VENV)/dev: $(VENV)/base
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -e ".[test,lint,docs]"
	touch $@
