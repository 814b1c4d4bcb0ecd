PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
# XLA's older emitters compile in half the time. The kernels' slow tests use those that users get.
QUICKLY := XLA_FLAGS=--xla_cpu_use_fusion_emitters=false
# The quick tests spend most of their time compiling, so LLVM does less for them too.
QUICKEST := XLA_FLAGS="--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 \
	--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
KERNELS := tests/engine tests/models tests/parts tests/released

.PHONY: demo test test-heavy test-slow test-released lint bench check-gpu check-wheel check-git notebooks site

demo: .venv/installed
	$(BIN)/stochepi simulate siqs --paths 1e6 --t-end 10 --plot siqs.png

test: .venv/installed-dev
	$(QUICKEST) $(PYTEST) -m "not slow and not heavy"

test-heavy: .venv/installed-dev
	$(PYTEST) -m "heavy and not slow"

test-slow: .venv/installed-dev
	$(PYTEST) -m slow $(KERNELS)
	$(QUICKLY) $(PYTEST) -m slow $(addprefix --ignore=,$(KERNELS))

test-released: .venv/installed-dev
	$(PYTEST) -m slow tests/released

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

check-gpu: .venv-gpu/installed
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=2 .venv-gpu/bin/python -m checks.gpu

# With FLAGS=tutorials they follow each tutorial too.
check-wheel check-git: check-%: .venv/pyvenv.cfg
	$(BIN)/python -m checks.install $* $(FLAGS)

# With FLAGS=--inplace the notebooks keep their new outputs.
notebooks: .venv/installed-notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute $(FLAGS) notebooks/*.ipynb

site: .venv/installed-docs
	$(BIN)/mkdocs build --strict

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.precision
	$(BIN)/python -m benchmarks.models
	$(BIN)/python -m benchmarks.default_runs
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.kinds
	$(BIN)/python -m benchmarks.model_files
	$(BIN)/python -m benchmarks.groups
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.estimates
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.likelihoods
	$(BIN)/python -m benchmarks.intervals
	$(BIN)/python -m benchmarks.tolerance
	$(BIN)/python -m benchmarks.verdicts
	$(BIN)/python -m benchmarks.studies
	$(BIN)/python -m benchmarks.exact
	$(BIN)/python -m benchmarks.filtering
	$(BIN)/python -m benchmarks.posteriors
	$(BIN)/python -m benchmarks.recovery
	$(BIN)/python -m benchmarks.refit
	$(BIN)/python -m benchmarks.unattended
	$(BIN)/python -m benchmarks.reading

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) '.[$*]'
	@touch $@

# XLA's CUDA compiler, without the libraries that only a running GPU needs.
.venv-gpu/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --constraint constraints.txt --editable . \
		jax-cuda12-plugin nvidia-cuda-nvcc-cu12
	@touch $@
