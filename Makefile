# Every target first sets up what it needs in $(VENV).
# Python 3.11 gets PyMC 5, and later versions get PyMC 6: make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo quick test lint notebooks docs install clean

demo: $(VENV)/.installed
	$(BIN)/python examples/pines.py

# A file's tests stay on one worker, since they share comparisons. One test: make test ARGS="-k pines"
# PyMC 5 compiles thousands of small C modules that run briefly, so they are not optimised.
test: install
	OMP_NUM_THREADS=1 PYTENSOR_FLAGS="gcc__cxxflags=-O0,$(PYTENSOR_FLAGS)" \
		$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

# The most telling tests, in about a minute.
QUICK := compare/test_compare_options.py engine/test_adaptation.py engine/test_layers.py \
	engine/test_proposal_densities.py engine/test_laplace.py declare/test_small_cases.py \
	mixture/test_lemma.py results/test_result_display.py epidemics/test_households.py release
quick:
	$(MAKE) test ARGS="$(addprefix tests/,$(QUICK))"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the gallery, and compares what it prints with the stored outputs.
notebooks: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest tests/gallery.py $(ARGS)

# The pages link to the README and the notebooks, so the site's source is the whole checkout.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site
	@echo "Open build/site/index.html"

install: $(VENV)/.installed-dev

clean:
	rm -rf $(VENV) build dist .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "pymc_mixbf needs Python 3.11 or later. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.installed: $(VENV)/.created pyproject.toml
	@echo "Installing PyMC into $(VENV). This takes a few minutes, once."
	$(INSTALL) --editable '.[plot]'
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.created pyproject.toml
	@echo "Installing PyMC and the test tools into $(VENV). This takes a few minutes, once."
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: $(VENV)/.created pyproject.toml
	@echo "Installing PyMC and Sphinx into $(VENV). This takes a few minutes, once."
	$(INSTALL) --editable '.[docs]'
	@touch $@
