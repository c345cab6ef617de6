# Every target sets up what it needs, in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# A file's tests share servers and models, so they stay in one process.
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile

# The install is editable, so only these call for a new one.
DECLARED := pyproject.toml constraints.txt

.PHONY: demo test test-slow lint wide clean

demo: $(VENV)/service.installed
	$(BIN)/sooner demo $(ARGS)

test: $(VENV)/tools.installed
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(VENV)/slow-tools.installed
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/tools.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The 147 MB model of the benchmarks. With MNIST=path/to/mnist.npz it trains on that, and otherwise on the samples.
wide: $(VENV)/service.installed
	$(BIN)/python models/train.py wide $(if $(MNIST),--mnist $(MNIST))

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Sooner needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/service.installed: $(DECLARED) | $(BIN)/python
	@echo "Installing Sooner into $(VENV); this takes about a minute."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/tools.installed: $(DECLARED) client/pyproject.toml loadtest/pyproject.toml | $(BIN)/python
	@echo "Installing Sooner and its test tools into $(VENV); this takes a few minutes."
	$(INSTALL) --editable '.[plot,ray,test,lint]' --editable client --editable loadtest
	@touch $(VENV)/service.installed $@

$(VENV)/slow-tools.installed: $(VENV)/tools.installed
	@echo "Installing PyTorch and the other tools of the slow tests into $(VENV); this takes a few minutes."
	$(INSTALL) --editable '.[export,test-slow]'
	@touch $@
