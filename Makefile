# Each target installs what it needs into .venv. Choose the interpreter with PYTHON=...
PYTHON ?= python$(shell cat .python-version)
VENV ?= .venv
BIN := $(VENV)/bin

# Qt needs a display; on Linux the tests get a virtual one.
ifeq ($(shell uname -s),Linux)
DISPLAYED := xvfb-run --auto-servernum --server-args="-screen 0 1600x1200x24"
endif

# Zeiss's library writes the CZI files of the tests. It has no wheel, and is built where its needs are known.
ifneq ($(wildcard /etc/debian_version),)
LIBCZI := $(VENV)/.libczi
endif

.PHONY: demo quick test lint docs benchmark fit dist system-packages

demo: $(VENV)/.core
	$(BIN)/tensordiff demo

# For daily work: some tests of each layer below the viewer. CI runs `test`.
QUICK := tests/test_public.py tests/test_layers.py tests/test_stored.py tests/kernels tests/calibration/test_recipe.py \
	tests/backend/test_machine.py tests/backend/test_operations.py \
	tests/runs/test_process.py tests/runs/test_power_cut.py tests/runs/test_shards.py tests/runs/test_staging.py \
	tests/io/test_opening.py tests/io/tiff/test_reader.py tests/io/test_zarr.py tests/io/test_exporting.py \
	tests/tasks/test_arrays.py tests/cli/test_applications.py

quick: $(VENV)/.all
	$(BIN)/python -m pytest $(QUICK)

test: $(VENV)/.all system-packages $(LIBCZI)
	$(DISPLAYED) $(BIN)/python -m pytest

lint: $(VENV)/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in site/. A broken link or a warning fails it.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build

benchmark: $(VENV)/.all
	$(if $(DATA),,$(error pass DATA=folder; docs/benchmarks.md says what it holds))
	$(BIN)/python -m pip install --quiet --group benchmark
	$(BIN)/python benchmarks/scaling.py --data "$(DATA)"
	$(BIN)/python benchmarks/speed.py --data "$(DATA)"

fit: $(VENV)/.core
	$(if $(DATA),,$(error pass DATA=folder; docs/fitting.md says what it holds))
	$(BIN)/python -m pip install --quiet --group fit
	$(BIN)/python -m fitting --data "$(DATA)" $(OPTIONS)

dist: $(VENV)/.core
	$(BIN)/python -m pip install --quiet build
	$(BIN)/python -m build

system-packages:
	sh .ci/system-packages

$(VENV)/.pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	touch $@

$(VENV)/.core: pyproject.toml $(VENV)/.pip
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml $(VENV)/.pip
	$(BIN)/python -m pip install --quiet --group docs
	touch $@

$(VENV)/.libczi: pyproject.toml $(VENV)/.pip | system-packages
	CMAKE_TOOLCHAIN_FILE="$(CURDIR)/.ci/libczi/toolchain.cmake" $(BIN)/python -m pip install --quiet --group libczi
	touch $@

$(VENV)/.all: pyproject.toml $(VENV)/.pip
	$(BIN)/python -m pip install --quiet --editable ".[all]" --group test --group lint
	touch $@
