# Every target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=python3.12`.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-newest lint wheel benchmarks notebooks clean

demo: .venv/installed
	$(BIN)/jaxwave solve corey --left 0.3389,0.5906 --right 0.0794,0.8581

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

# The same tests with the newest JAX, whatever pyproject.toml allows. Run it before raising that bound.
NEWEST_PYTHON ?= $(or $(shell for minor in $$(seq 20 -1 11); do \
  python3.$$minor -c '' 2>/dev/null && echo python3.$$minor && break; done),$(PYTHON))
test-newest:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(NEWEST_PYTHON) -m venv "$$folder"; \
	"$$folder/bin/pip" install --quiet --editable '.[test]'; \
	"$$folder/bin/pip" install --quiet --upgrade jax jaxlib; \
	"$$folder/bin/python" -c 'import sys, jax; print("Python", sys.version.split()[0], "JAX", jax.__version__)'; \
	"$$folder/bin/pytest" -n 2 --dist worksteal

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Build a wheel, install it afresh, and run the command and the README's example outside the checkout.
wheel:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(PYTHON) -m venv "$$folder/venv"; \
	"$$folder/venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$$folder" .; \
	cd "$$folder"; venv/bin/pip install --quiet jaxwave-*.whl; \
	venv/bin/jaxwave solve buckley_leverett --left 1 --right 0 --check --plot waves.png; \
	awk '/^```/ && inside {exit} inside; /^```python/ {inside=1}' "$(CURDIR)/README.md" > example.py; \
	venv/bin/python -W error::UserWarning example.py

# Every script that has a `main`, one after another. Run it on an idle machine.
benchmarks: .venv/installed-benchmarks
	set -e; for script in $$(grep -l '^def main' benchmarks/*.py); do \
	  echo "== $$script"; $(BIN)/python -m benchmarks.$$(basename $$script .py); done
	$(BIN)/python -m benchmarks.audit

notebooks: .venv/installed-notebooks
	$(BIN)/python notebooks/run.py

clean:
	rm -rf .venv .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxwave needs Python 3.11 or later. Name one with PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ .venv/installed
