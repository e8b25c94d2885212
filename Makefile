PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test studies lint docs manual wheel upgrade platforms benchmark field ablation laplace calibration coverage intervals verdicts

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not study" $(PYTEST_ARGS)

# The tests that repeat a simulation, run a long example, or sweep all cases of a kind
studies: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m study $(PYTEST_ARGS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

# Runs the manual's code, and writes its output and figures into the pages.
manual: $(VENV)/installed-test
	$(BIN)/python scripts/manual.py $(PAGES)

# Builds the sdist, the wheel from it, and runs the README's example from the wheel.
wheel: $(VENV)/installed-lint
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/python scripts/check_install.py dist/*.whl

# RELEASE is the commit of the release to upgrade from.
upgrade: $(VENV)/installed-lint
	$(BIN)/python scripts/check_upgrade.py $(RELEASE)

platforms:
	scripts/platforms.sh windows
	scripts/platforms.sh arm

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python benchmarks/run.py $(JOBS)

field: $(VENV)/installed-test
	$(BIN)/python validation/field.py $(MODELS)

ablation: $(VENV)/installed-test
	$(BIN)/python validation/ablation.py $(MODELS)

laplace: $(VENV)/installed-test
	$(BIN)/python validation/laplace_study.py $(MODELS)

calibration: $(VENV)/installed-test
	$(BIN)/python validation/calibration.py $(CASES)

coverage: intervals verdicts

intervals: $(VENV)/installed-test
	$(BIN)/python validation/coverage_study.py $(CELLS)

verdicts: $(VENV)/installed-test
	$(BIN)/python validation/verdict_study.py $(CELLS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
