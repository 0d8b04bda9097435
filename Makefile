# Each target sets up the virtual environment that it needs, in .venv.
PYTHON ?= python3
SEED ?= 1
BIN = .venv/bin

.PHONY: demo test lint docs shake study paper gallery bench

demo: .venv/base
	$(BIN)/python demos/lake.py

test: .venv/dev
	$(BIN)/python -m pytest -n 2

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy femflow

docs: .venv/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/site
	@echo "Open build/site/index.html"

shake: .venv/dev
	$(BIN)/python -m pytest -n 2 --shake $(SEED)

study: .venv/dev
	$(BIN)/python -m pytest -n 2 -m slow -rP

paper: .venv/base
	$(BIN)/python -m benchmarks.paper

gallery: .venv/base
	$(BIN)/python -m docs.make_gallery

bench: .venv/bench
	$(BIN)/python -m benchmarks $(ONLY)

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/dev .venv/docs .venv/bench: .venv/%: .venv/base
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
