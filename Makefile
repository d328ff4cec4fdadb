PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint benchmarks

demo: .venv/.installed
	$(BIN)/fexlit fit --config configs/poisson.yaml

test: .venv/.dev-installed
	$(BIN)/pytest -n 2 --dist worksteal

# mypy cannot follow the mapping of callbacks/ into the package, so it checks the installed layout.
lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	cp -R fexlit benchmarks build/typed && cp -R callbacks configs build/typed/fexlit
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache fexlit benchmarks

benchmarks: .venv/.installed
	$(BIN)/python -m benchmarks

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) -e .
	touch $@

.venv/.dev-installed: .venv/.installed
	$(INSTALL) -e ".[dev]"
	touch $@
