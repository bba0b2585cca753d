PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n 2 --dist loadgroup

.PHONY: demo lessons test test-slow test-all lint docs examples notebooks bench studies

demo: $(VENV)/.installed
	$(BIN)/python -m bayesmix

lessons: $(VENV)/.installed-lessons
	PATH="$(abspath $(BIN)):$$PATH" jupyter lab --ip=127.0.0.1 $(LAB_OPTIONS) $(firstword $(sort $(wildcard notebooks/*.ipynb))) --ServerApp.root_dir=.

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow $(TESTS)

test-all: $(VENV)/.installed-test
	$(PYTEST)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

examples: $(VENV)/.installed
	$(BIN)/python tests/examples.py

notebooks: $(VENV)/.installed-lessons
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/run.py

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/levels.py
	$(BIN)/python benchmarks/graphs.py
	$(BIN)/python benchmarks/families.py
	$(BIN)/python benchmarks/posteriors.py
	$(BIN)/python benchmarks/graph_posteriors.py
	$(BIN)/python benchmarks/leave_out.py
	$(BIN)/python benchmarks/study.py

studies: $(VENV)/.installed
	set -e; for study in $(filter-out %/common.py,$(wildcard benchmarks/studies/*.py)); do $(BIN)/python $$study; done

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("bayesmix needs Python 3.11 or later." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
