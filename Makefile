PYTHON ?= python3
VENV ?= .venv
MARKERS ?= slow
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

# Most of a test's time goes to compiling, and many tests compile the same programs.
test test-slow notebooks figures: export JAX_COMPILATION_CACHE_DIR ?= $(CURDIR)/build/jax-cache
test test-slow notebooks figures: export MSM_JAX_CACHE := $(CURDIR)/build/programs

.PHONY: demo test test-slow lint notebooks docs figures

demo: $(VENV)/has-test
	$(BIN)/python notebooks/demo.py

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) -m "$(MARKERS)" --durations=40

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# NOTEBOOK_FLAGS=--inplace also stores the new outputs. The later notebooks take longest, so they go first.
notebooks: $(VENV)/has-dev
	ls -r notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter execute $(NOTEBOOK_FLAGS)

# A broken link is a warning, and every warning fails the build.
docs: $(VENV)/has-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

figures: $(VENV)/has-dev
	MPLBACKEND=Agg $(BIN)/python docs/draw_figures.py README.md docs/*.md

# An environment that another Python left, or whose Python is gone, is made again.
identity = $(shell $(1) -c 'import sys; print(sys.version, sys.base_prefix)' 2>/dev/null)
ifneq ($(call identity,$(BIN)/python),$(call identity,$(PYTHON)))
.PHONY: $(VENV)/pyvenv.cfg
endif
$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(if $(wildcard $@),--clear) $(VENV)

$(VENV)/has-%: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
