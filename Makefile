PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check bench docs

demo: .venv/installed
	$(BIN)/madmatch examples/ring.madx

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict madmatch benchmarks docs

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(DECKS)

docs: .venv/installed
	$(BIN)/python docs/generate.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Installing also builds the parser's tables, so it follows the grammar.
.venv/installed: pyproject.toml grammar/madx.lark | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml grammar/madx.lark | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch .venv/installed $@
