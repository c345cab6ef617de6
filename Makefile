# Every target sets up what it needs, in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# A file's tests share servers and models, so they stay in one process.
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile

# The install is editable, so only these call for a new one.
BUILT := pyproject.toml constraints.txt CMakeLists.txt \
         $(shell find service -name '*.[ch]' -o -name CMakeLists.txt) $(filter-out models/wide% %__pycache__,$(wildcard models/*))

.PHONY: demo test test-slow lint sanitize wide clean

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

sanitize: $(VENV)/tools.installed
	PATH="$(abspath $(BIN)):$$PATH" .ci/sanitize

# The 147 MB model of the benchmarks. With MNIST=path/to/mnist.npz it trains on that, and otherwise on the samples.
wide: $(VENV)/service.installed
	$(BIN)/python models/train.py wide $(if $(MNIST),--mnist $(MNIST))

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Sooner needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/service.installed: $(BUILT) | $(BIN)/python
	@echo "Installing Sooner into $(VENV) and compiling its kernel; this takes about a minute."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/tools.installed: $(BUILT) client/pyproject.toml loadtest/pyproject.toml | $(BIN)/python
	@echo "Installing Sooner and its test tools into $(VENV); this takes a few minutes."
	$(INSTALL) --editable '.[plot,ray,test,lint]' --editable client --editable loadtest
	@touch $(VENV)/service.installed $@

# Installing '.[export,test-slow]' would compile the kernels again.
LIST_EXTRAS := import sys, tomllib; \
  extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; \
  print(*(line for name in sys.argv[1:] for line in extras[name]), sep="\n")

$(VENV)/slow-tools.installed: $(VENV)/tools.installed
	@echo "Installing PyTorch and the other tools of the slow tests into $(VENV); this takes a few minutes."
	$(BIN)/python -c '$(LIST_EXTRAS)' export test-slow > $(VENV)/slow-tools.txt
	$(INSTALL) --requirement $(VENV)/slow-tools.txt
	@touch $@
