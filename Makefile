PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest

.PHONY: demo test test-thorough test-slow test-long test-cluster test-sge test-hosts test-arm test-lowest soak lint bench gallery reference site

# Each stamp stands for an installed set of extras.
.venv/.base: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# s3fs pins botocore. Left to itself, pip takes minutes to find the boto3 that matches it.
.venv/.dev: .venv/.base
	$(BIN)/python -m pip install --quiet s3fs
	$(BIN)/python -m pip install --quiet --editable ".[dev]" \
		"boto3==$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')"
	touch $@

.venv/.bench: .venv/.base
	$(BIN)/python -m pip install --quiet --only-binary heyoka --editable ".[bench]"
	touch $@

# What users install, each at its lower bound. The tools of the tests have none, and are the newest.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct \
		--extra cluster --extra s3 --extra export --extra emulator \
		--output-file $(LOWEST)/pins.txt pyproject.toml
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) \
		--constraint $(LOWEST)/pins.txt --editable ".[dev]"
	touch $@

demo: .venv/.base
	for study in beech-maple beech-maple-sensitivity beech-maple-windstorm; do \
		$(BIN)/sweeps run $$study --overwrite || exit 1; \
	done
	@echo "The results are in results/. Start with results/beech-maple/report.html."

# With COVERAGE=1 these two measure branch coverage, and the second fails if together they stay
# under the floor in pyproject.toml.
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile
UNDER_A_MINUTE := not slow and not long and not slurm and not sge and not hosts

test: .venv/.dev
	$(PYTEST) -m "not thorough and $(UNDER_A_MINUTE)" $(if $(filter 1,$(COVERAGE)),--cov --cov-report= --cov-fail-under=0)

test-thorough: .venv/.dev
	$(PYTEST) -m "thorough and $(UNDER_A_MINUTE)" $(if $(filter 1,$(COVERAGE)),--cov --cov-append)

test-slow: .venv/.dev
	$(BIN)/pytest -q -n 3 --dist worksteal -m "slow and not slurm and not long"

test-long: .venv/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 -m long

test-cluster: .venv/.dev
	$(BIN)/pytest -q -m slurm

test-sge: .venv/.dev
	cluster/local-sge.sh $(BIN)/pytest -q -rs -m sge tests/executors

test-hosts: .venv/.dev
	$(BIN)/pytest -q -rs -m hosts tests/hosts

test-arm: .venv/.dev
	tests/arm/run.sh

soak: .venv/.dev
	$(BIN)/python -m tests.soak 1000

# Old libraries use what their own dependencies have since deprecated.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q -n auto --maxprocesses 8 --dist loadfile -W ignore::DeprecationWarning

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/.bench
	$(BIN)/python -m benchmarks

gallery: .venv/.dev
	$(BIN)/python docs/make_gallery.py

reference: .venv/.base
	$(BIN)/python docs/make_reference.py

site: .venv/.dev
	$(BIN)/mkdocs build
	@echo "The manual is in build/site. To search it, run: $(BIN)/mkdocs serve"
