# Every target makes its own environment, so Python 3.11 or later and make are all that is needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test quick newest lint bench docs serve figures

run: $(VENV)/installed-experiments
	$(BIN)/python -m experiments garnet control

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n auto --dist loadfile --no-loadscope-reorder

# The core's contracts, for daily work.
QUICK := tests/test_release.py tests/transitions/test_storage.py tests/deflation tests/mdp/test_model.py \
	tests/methods/test_contract.py tests/io/test_table.py

quick: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n auto --dist loadfile $(QUICK) $(MORE)

# The newest JAX needs a newer Python than the oldest that we support.
NEWEST_PYTHON ?= python3.13
TRANSFORMATIONS := tests/drivers/test_transformations.py tests/drivers/test_modes.py tests/mdp/test_sharding.py
BY_VERSION := tests/base/test_matmul.py tests/linear/test_factors.py

newest:
	$(MAKE) quick PYTHON=$(NEWEST_PYTHON) VENV=$(VENV)/newest MORE="$(TRANSFORMATIONS) $(BY_VERSION)"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/installed-bench
	$(BIN)/pip install --quiet --no-deps mdpax  # with its dependencies it would bring CUDA
	$(BIN)/python -m experiments.bench

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

serve: $(VENV)/installed-docs
	$(BIN)/mkdocs serve

figures: $(VENV)/installed-experiments
	$(BIN)/python docs/tools/figures.py

$(VENV)/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
