PYTHON ?= python3
VENV ?= .venv
GPU_PYTHON ?= 3.12
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal
WITH_NODE := PATH="$(abspath $(BIN)):$(abspath $(VENV))/js/node_modules/.bin:$$PATH"

# Tests and benchmarks start many processes, which must not each compile the modules afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow bench gpu-check gpu-wheels system-tools

demo: $(VENV)/.has-rdsim
	$(BIN)/rdsim run allee-stripes --overwrite

test: $(VENV)/.has-dev $(VENV)/.has-js
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	cd rdsim/explorer/page && export $(WITH_NODE) && tsc -p . && biome ci .
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-dev system-tools
	$(PYTEST) -m slow

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py

# It installs nothing, so give it a Python that has CuPy. ARGS=--emulate needs no card.
gpu-check:
	$(PYTHON) benchmarks/gpu.py $(ARGS)

# What the check needs besides the usual scientific packages, for a machine without a network.
gpu-wheels:
	rm -rf .wheels
	$(PYTHON) -m pip download --quiet --no-deps --only-binary=:all: --python-version $(GPU_PYTHON) \
		--dest .wheels filelock numcodecs platformdirs tomli-w

# Elsewhere than in CI, the tests that need these are skipped if they are missing.
system-tools:
ifdef CI
	command -v chromium && command -v c++ || { apt-get update -qq && apt-get install -y -qq chromium g++; }
endif

$(VENV)/.has-js: $(VENV)/.has-dev
	$(WITH_NODE) npm install --silent --no-package-lock --prefix $(VENV)/js typescript@5.9 @biomejs/biome@2.6
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-rdsim: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
