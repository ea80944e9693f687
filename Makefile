# Each target first sets up a virtual environment in $(VENV). They need Python 3.11 or later and a
# C++17 compiler.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CXX_SOURCES = $(shell find stan tests benchmarks/peak.cpp -name '*.[ch]pp')
SANITIZED := bad_input determinism draws fused gradients paper resamplers states twisted
EMULATED := draws fused paper resamplers simd small_populations
UNBUILT := tests/test_display.py tests/test_imports.py tests/docs tests/population \
  tests/calibration/test_uniformity.py tests/compiler/test_translate.py tests/toolchain/test_requirements.py
CMDSTAN_PREFIX := $(CURDIR)/build/cmdstan
CONDA ?= micromamba

.PHONY: bench docs example paper paper-quick test test-arm test-cmdstan test-quick test-sanitize test-setups test-slow lint format

example: $(VENV)/.examples
	$(BIN)/python examples/volatility.py

# The paper's experiments: see docs/paper.md. OMXS30 names a CSV file of its returns.
paper paper-quick: $(VENV)/.examples
	for name in random_walk resamplers samplers chains lorenz; do \
	  $(BIN)/python examples/paper/$$name.py $(QUICK) || exit; \
	done
	$(BIN)/python examples/paper/volatility.py $(QUICK) $(if $(OMXS30),--returns "$(OMXS30)")

paper-quick: QUICK := --quick

test: $(VENV)/.test
	$(BIN)/python -m pytest -m "not slow" -n 2 --dist loadfile $(PYTEST_ARGS)

# The tests that build no Stan program.
test-quick: $(VENV)/.test
	$(BIN)/python -m pytest -q -m "not slow" -k "not page_runs" $(PYTEST_ARGS) $(UNBUILT)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -m slow $(PYTEST_ARGS)

# The filter's tests under the address and undefined-behaviour sanitizers. Needs g++ on Linux.
test-sanitize: $(VENV)/.test
	SANITIZE=1 CXX=g++ ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  $(BIN)/python -m pytest -s -q -n 2 $(PYTEST_ARGS) \
	  $(addprefix tests/filter/test_,$(addsuffix .py,$(SANITIZED)))

test-setups: test-arm test-cmdstan

# The filter's tests on aarch64, under emulation. It installs two of Debian's packages if need be.
test-arm: $(VENV)/.test
	command -v qemu-aarch64 && command -v aarch64-linux-gnu-g++ || { apt-get update -qq && \
	  apt-get install -y -qq --no-install-recommends g++-aarch64-linux-gnu qemu-user; }
	EMULATOR=qemu-aarch64 CXX=aarch64-linux-gnu-g++ PYSTANPF_CXX_FLAGS=-march=armv8-a \
	  $(BIN)/python -m pytest -q -n 2 $(PYTEST_ARGS) \
	  $(addprefix tests/filter/test_,$(addsuffix .py,$(EMULATED)))

# conda-forge's CmdStan and cmdstanr, with its compiler and Python. CONDA names the installer.
test-cmdstan: | $(CMDSTAN_PREFIX)
	CMDSTAN_PREFIX=$(CMDSTAN_PREFIX) $(CONDA) run -p $(CMDSTAN_PREFIX) \
	  $(MAKE) test PYTHON=python VENV=$(CMDSTAN_PREFIX)/venv PYTEST_ARGS="$(PYTEST_ARGS) -n 0 tests/setups"

$(CMDSTAN_PREFIX):
	$(CONDA) create -qy -p $@ -c conda-forge cmdstan=2.39 r-cmdstanr python=3.11

# See docs/performance.md. PARTS chooses among the benchmarks.
bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(PARTS)

# The pages that are made from the code.
docs: $(VENV)/.test
	$(BIN)/python -m tests.docs.generate

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(BIN)/mypy

format: $(VENV)/.dev
	$(BIN)/ruff check --select I --fix
	$(BIN)/ruff format
	$(BIN)/clang-format -i $(CXX_SOURCES)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# A stamp for each of pyproject.toml's extras.
$(VENV)/.examples $(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable ".[$*]"
	touch $@
