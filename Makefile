PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check -c constraints.txt
INSTALL := $(BIN)/python $(PIP)
# The smoke test imports few of the modules, so compiling them all would be wasted.
INSTALL_OLDEST := build/oldest/bin/python $(PIP) --no-compile -c build/oldest/floors.txt

.PHONY: demo test compiled lint oldest benchmarks

demo: .venv/.installed
	$(BIN)/fexlit fit --config configs/poisson.yaml

test: .venv/.dev-installed
	$(BIN)/pytest -n 2 --dist worksteal

compiled: .venv/.installed
	$(BIN)/python -c "from fexlit.tapes.warming import warm_up; warm_up()"

# mypy cannot follow the mapping of callbacks/ into the package, so it checks the installed layout.
lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	cp -R fexlit benchmarks build/typed && cp -R callbacks configs build/typed/fexlit
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache fexlit benchmarks

# A smoke test in an environment with each dependency at its floor in pyproject.toml.
oldest: build/oldest/.installed
	$(INSTALL_OLDEST) -e .
	build/oldest/bin/pytest tests/test_smoke.py

benchmarks: .venv/.installed
	$(INSTALL) -e ".[benchmarks]"
	$(BIN)/python -m benchmarks

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) -e .
	touch $@

.venv/.dev-installed: .venv/.installed
	$(INSTALL) -e ".[dev]"
	touch $@

build/oldest/.installed: pyproject.toml constraints.txt
	rm -rf build/oldest && $(PYTHON) -m venv build/oldest
	sed -nE '/^dependencies/,/^]/s/^ *"([a-z]+)[^>]*>=([0-9.]+).*/\1==\2/p' pyproject.toml \
		> build/oldest/floors.txt
	$(INSTALL_OLDEST) torch
	$(INSTALL_OLDEST) -r build/oldest/floors.txt pytest
	touch $@
