# Each target sets up all that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# The packages of some extras, without this project itself and without Torch.
extras = $(shell $(BIN)/python -c "import shlex, sys, tomllib; \
	all = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']; \
	wanted = (p for name in sys.argv[1:] for p in all[name]); \
	print(shlex.join(p for p in wanted if not p.startswith(('laguerre', 'torch'))))" $(1))
TORCH := $(shell grep -o 'torch==[0-9.]*' pyproject.toml)

# With an NVIDIA driver, CuPy is the build that matches it. Without one, the tests run CuPy on the
# host, which takes Linux and g++.
CUDA := $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA[A-Z ]* Version: *\(1[23]\).*/cuda\1/p')
HARNESS := $(if $(filter Linux,$(shell uname -s)),$(if $(shell command -v g++),harness))
TEST_CUDA := $(or $(CUDA),$(HARNESS))

KERNELS := $(wildcard kernels/*/*)

.PHONY: demo test thorough data lint docs bench sanitize

demo: .venv/base.ready
	$(BIN)/laguerre-gpu demo --overwrite

test: .venv/test-$(TEST_CUDA).ready
	$(if $(TEST_CUDA),,@echo "The CUDA tests will skip: they need a GPU, or Linux with g++.")
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup -m 'not thorough'

thorough: .venv/thorough-$(TEST_CUDA).ready
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist load -m thorough

data:
	$(PYTHON) tests/public_data/download.py

lint: .venv/lint.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(KERNELS)
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs.ready
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build

sanitize: .venv/test-$(TEST_CUDA).ready
	bash .ci/sanitize $(BIN)/python

bench: .venv/bench.ready
	$(BIN)/laguerre-gpu bench --json laguerre-bench.json --plot laguerre-bench.png --overwrite

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	@echo "Making a Python environment in .venv."
	@$(PYTHON) -m venv .venv

# The one step that compiles the kernel. The other steps add an extra's packages alone.
.venv/base.ready: pyproject.toml CMakeLists.txt $(KERNELS) | $(BIN)/python
	@echo "Installing the dependencies and compiling the C++ kernel. This takes a minute or two, once."
	@$(INSTALL) --editable '.$(if $(CUDA),[$(CUDA)])'
	@touch $@

.venv/test-$(TEST_CUDA).ready: .venv/base.ready
	@echo "Installing what the tests need: about 2 GB, once."
	@$(INSTALL) $(call extras,test cloud dask) finufft
	@$(if $(TEST_CUDA),$(INSTALL) $(call extras,$(TEST_CUDA)) || echo "The CUDA tests will skip: CuPy did not install.")
	@touch $@

.venv/thorough-$(TEST_CUDA).ready: .venv/test-$(TEST_CUDA).ready
	@echo "Installing Torch and MKL."
	@$(INSTALL) $(TORCH) $(call extras,bench)
	@touch $@

.venv/lint.ready: .venv/base.ready
	$(INSTALL) $(call extras,lint)
	@touch $@

.venv/docs.ready: .venv/base.ready
	$(INSTALL) $(call extras,docs)
	@touch $@

.venv/bench.ready: .venv/base.ready
	$(INSTALL) $(call extras,bench)
	@touch $@
