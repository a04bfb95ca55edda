# Each target sets up what it needs in .venv. Only Python 3.11+ and make are required.
PYTHON ?= python3
BIN := .venv/bin
PARALLEL := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -q

.PHONY: run install lint bench docs test-windows test-windows-system
.PHONY: test test-long test-slurm test-sge test-condor test-slow test-pythons

run: install  ## The study of Möbius (2014), and its report
	@$(BIN)/simstudy run moebius-2014 --report

install: .venv/.installed  ## Only the command, .venv/bin/simstudy

test: .venv/.installed-test  ## Tests that need R or Chromium are skipped where those are missing
	$(PARALLEL) -m "not long" $(ARGS)

test-long: .venv/.installed-test  ## Whole programs, installations and published tables
	$(PARALLEL) -m long $(ARGS)

test-slurm test-sge test-condor: test-%: .venv/.installed-test  ## On a throwaway queue; as root
	.ci/with-$* $(BIN)/pytest -n 4 --dist worksteal -q -m live tests/cluster $(ARGS)

test-windows: test-windows-system  ## Under Wine: what differs between systems, and the tutorials
	.ci/with-windows $(BIN)/pytest -q tests/test_tutorials.py -k "not each_command"

test-windows-system: .venv/.installed-test
	.ci/with-windows windows-python -m pytest -q -p no:cacheprovider tests/test_any_system.py $(ARGS)

test-slow: .venv/.installed-test  ## The bundled studies at full size
	$(BIN)/pytest -q --slow -m slow -o faulthandler_timeout=0 $(ARGS)

test-pythons: .venv/.installed-test  ## Plugins keep their identity under OTHER=python3.14
	$(OTHER) -m venv --clear .venv/other
	.venv/other/bin/pip install --quiet --disable-pip-version-check --no-compile .
	SIMSTUDY_TESTS_OTHER_PYTHON=$(CURDIR)/.venv/other/bin/python \
		$(BIN)/pytest -q tests/plugins/test_fingerprints.py -k another_minor_version

lint: .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-bench  ## Name some with ARGS="kernels thesis"
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/.installed-docs  ## The pages made from the source, then the site, site/index.html
	$(BIN)/python docs/make
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs/make . site

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "simstudy needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@$(BIN)/python -m compileall -q simstudy
	@touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@$(BIN)/python -m compileall -q simstudy
	@touch $@ .venv/.installed
