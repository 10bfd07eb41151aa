# Each target sets up what it needs in .venv. For CHOLMOD as well: make bench EXTRAS=dev,cholmod
PYTHON ?= python3
EXTRAS ?= dev
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q --numprocesses 2 --dist worksteal

comma := ,
installed = .venv/installed-$(subst $(comma),-,$(1))

.PHONY: demo test test-cholmod lint bench study clean

demo: $(call installed,base)
	@$(BIN)/fastse demo

test: $(call installed,$(EXTRAS))
	$(PYTEST)

test-cholmod: $(call installed,dev-cholmod)
	FASTSE_REQUIRE_CHOLMOD=1 $(PYTEST) -m cholmod

lint: $(call installed,$(EXTRAS))
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(call installed,$(EXTRAS))
	$(BIN)/pytest -q benchmarks --benchmark-columns=min,median,rounds

study: $(call installed,$(EXTRAS))
	$(BIN)/python -m benchmarks.plan_study
	$(BIN)/python -m benchmarks.pandapower_study
	$(BIN)/python -m benchmarks.powsybl_study
	$(BIN)/python -m benchmarks.status_study --identify hypotheses
	$(BIN)/python -m benchmarks.status_study --seeds 3 2 1
	$(BIN)/python -m benchmarks.fault_study
	$(BIN)/python -m benchmarks.field_study
	$(BIN)/python -m benchmarks.pmu_study
	$(BIN)/python -m benchmarks.loss_study

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(call installed,base): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(call installed,%): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$(subst -,$(comma),$*)]"
	@touch $@
