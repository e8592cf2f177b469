# Each target makes its own virtual environment on first use.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NVRTC = cuda13

.PHONY: demo test test-all test-soundness test-floors test-races test-wheel rehearsal compiled
.PHONY: lint bench tables

demo: $(VENV)/core
	$(BIN)/gpu-ra var docs/examples/oprisk.toml --level 0.99 0.995 0.999

test: $(VENV)/test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow and not soundness"

test-all: $(VENV)/test
	$(BIN)/pytest -n auto --dist worksteal -m "not soundness"

test-soundness: $(VENV)/test
	$(BIN)/pytest -s tests/soundness -m soundness

test-races: $(VENV)/test
	$(BIN)/pytest tests/engine/test_kernels.py -m slow

test-wheel: $(VENV)/test
	.ci/check-install wheel

# .ci/gpu on the PTX executor, in an environment with only what a GPU node must have.
rehearsal: build/bare/ready
	GPU_RA_EXECUTOR_CACHE=$(CURDIR)/build/emulator PYTHON=build/bare/bin/python \
		.ci/gpu --rehearse build/rehearsal || { tail -n 40 build/rehearsal/*.txt; exit 1; }

# Fill Numba's cache.
compiled: $(VENV)/test
	$(BIN)/gpu-ra doctor --backend cpu

# The oldest release of each library that pyproject.toml allows.
test-floors:
	mkdir -p build && grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+"' pyproject.toml \
		| sed -E '/cupy|setuptools/d; s/"//g; s/\[.*\]//; s/>=/==/' > build/floors.txt
	$(MAKE) test VENV=build/floors PIP_FLAGS="--constraint build/floors.txt"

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

build/bare/ready:
	$(PYTHON) -m venv build/bare
	build/bare/bin/pip install --quiet numpy scipy pytest "cupy-$(NVRTC)x==14.2.*" \
		"cuda-toolkit[nvrtc,cudart]==$(if $(filter cuda12,$(NVRTC)),12,13.0).*"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# The tests compile the kernels with NVRTC, which comes with the CUDA extra and needs no GPU.
# Their stand-in for the driver depends on the internals of one release of CuPy.
$(VENV)/test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable ".[test,$(NVRTC)]" "cupy-$(NVRTC)x==14.2.*"
	touch $@

$(VENV)/bench $(VENV)/fast: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$(@F)]"
	touch $@
