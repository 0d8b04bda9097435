# Each target sets up the virtual environment that it needs, in .venv.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint study paper gallery bench

demo: .venv/base
	$(BIN)/python -m demos.lake

test: .venv/dev
	$(BIN)/python -m pytest -n 2

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy femflow

study: .venv/dev
	$(BIN)/python -m pytest -m slow -s

paper: .venv/base
	$(BIN)/python -m demos.tables

gallery: .venv/base
	$(BIN)/python -m demos.gallery

bench: .venv/bench
	$(BIN)/python -m demos.bench $(ONLY)

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/dev .venv/bench: .venv/%: .venv/base
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
