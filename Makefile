PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

# Most of a test's time goes to compiling, and many tests compile the same programs.
test test-% notebooks figures: export JAX_COMPILATION_CACHE_DIR ?= $(CURDIR)/build/jax-cache
test test-% notebooks figures: export MSM_JAX_CACHE := $(CURDIR)/build/programs

# These flags shorten it further.
OLD_EMITTERS = $(shell $(BIN)/python -c 'from msm_jax._workarounds import OLD_EMITTERS as x; print(*(f"--{name}=false" for name in x))')
HASTE = --xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1 $(OLD_EMITTERS)
QUICKLY = XLA_FLAGS="$(strip $(HASTE))"

.PHONY: demo test test-slow test-short-runs test-long-runs test-exhaustive test-newest lint notebooks docs figures

demo: $(VENV)/has-test
	$(BIN)/python notebooks/demo.py

test: $(VENV)/has-test
	$(QUICKLY) $(PYTEST) -m "not slow"

test-slow: test-short-runs test-long-runs test-exhaustive

test-short-runs: $(VENV)/has-test
	$(QUICKLY) $(PYTEST) -m "slow and not long_run and not exhaustive" --durations=40

# These keep the compiler's defaults, as users do. The flags would make their sampling far slower.
test-long-runs: $(VENV)/has-test
	$(PYTEST) -m "long_run and not exhaustive" --durations=20

test-exhaustive: $(VENV)/has-test
	$(PYTEST) -m exhaustive --durations=20

test-newest: $(VENV)/has-test
	$(QUICKLY) $(PYTEST) -m "newest or (unit and not slow)"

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
	MPLBACKEND=Agg $(BIN)/python docs/draw_headline.py
	MPLBACKEND=Agg $(BIN)/python docs/draw_figures.py docs/*.md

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
