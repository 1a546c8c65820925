PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --disable-plugin-autoload -p xdist
PLUGINS := $(wildcard plugins/*/pyproject.toml)
SAMPLE_DATA := $(or $(SPRIDGE_SAMPLE_DATA),$(realpath ../shared/data))

.PHONY: run ui test servers manual lint bench paper

run: .venv/.runtime
	$(BIN)/python -m spridge_exp prior=car n=50,200,800 -m

ui: .venv/.runtime
	$(BIN)/python -m spridge_exp ui

test: .venv/.development
	$(PYTEST) -n 3 --dist loadfile --no-loadscope-reorder

servers: .venv/.development
	$(PYTEST) -n 2 -m server tests/tracking

manual: .venv/.development
	$(BIN)/python -m pytest -m fresh tests/test_manual.py

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.development
	$(BIN)/python -m pip install --quiet -e ".[bench]"
	SPRIDGE_SAMPLE_DATA="$(SAMPLE_DATA)" $(BIN)/python benchmarks/run.py $(ONLY)

paper: .venv/.runtime
	$(BIN)/python benchmarks/paper.py

.venv/.runtime: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	$(BIN)/python -m compileall -q spridge_exp
	touch $@

.venv/.development: .venv/.runtime $(PLUGINS)
	$(BIN)/python -m pip install --quiet -e ".[dev]" $(addprefix -e ,$(dir $(PLUGINS)))
	touch $@
