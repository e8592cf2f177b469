# Each target makes its own virtual environment on first use.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NVRTC = cuda13

.PHONY: demo test test-all lint bench tables

demo: $(VENV)/core
	$(BIN)/gpu-ra var docs/examples/oprisk.toml --level 0.99 0.995 0.999

test: $(VENV)/test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-all: $(VENV)/test
	$(BIN)/pytest -n auto --dist worksteal

# mypy and import-linter cannot follow the mapping of three folders to one package, so they get a
# linked copy.
lint: $(VENV)/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typing && mkdir -p build/typing
	cp -rs $(CURDIR)/gpu_ra build/typing/
	cp -rs $(CURDIR)/kernels $(CURDIR)/cpu_fallback build/typing/gpu_ra/
	cd build/typing && $(abspath $(BIN))/mypy --strict --config-file $(CURDIR)/pyproject.toml --cache-dir ../mypy gpu_ra
	cd build/typing && $(abspath $(BIN))/lint-imports --config $(CURDIR)/pyproject.toml --no-cache --no-logo

bench: $(VENV)/test $(VENV)/bench
	$(BIN)/pytest bench --benchmark-quiet

tables: $(VENV)/core $(VENV)/fast
	$(BIN)/python -m bench.convex_tables
	$(BIN)/python -m bench.ordered_tables

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# The tests compile the kernels with NVRTC, which comes with the CUDA extra and needs no GPU.
$(VENV)/test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[test,$(NVRTC)]"
	touch $@

$(VENV)/bench $(VENV)/fast: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$(@F)]"
	touch $@
