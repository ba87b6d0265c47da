PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint docs evidence notebooks benchmark

demo: $(VENV)/.library
	$(BIN)/dwjax demo

test: $(VENV)/.development
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

test-slow: $(VENV)/.development
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m slow

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

# Writes the manual's tables from benchmarks/results.
evidence: $(VENV)/.development
	$(BIN)/python -m benchmarks.evidence

# Runs the notebooks and keeps their new outputs.
notebooks: $(VENV)/.development
	$(BIN)/python notebooks/execute.py --write

benchmark: $(VENV)/.development
	$(BIN)/python -m benchmarks.speed.headline

$(VENV)/.library: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dwjax needs Python 3.11 or later: try make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The peer package pins NumPy 1, but the part that the tests compare against runs on NumPy 2.
$(VENV)/.development: $(VENV)/.library
	$(BIN)/python -m pip install --quiet --no-warn-conflicts --editable '.[dev]'
	$(BIN)/python -m pip install --quiet --no-deps debiased-spatial-whittle==2.2.0
	touch $@

$(VENV)/.docs: $(VENV)/.library
	$(BIN)/python -m pip install --quiet --no-warn-conflicts --editable '.[docs]'
	touch $@
