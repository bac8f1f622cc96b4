PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LOWEST := .venv/lowest
# With UV=1, uv installs the packages. It is a minute faster, but ignores pip's settings.
INSTALL := $(if $(UV),$(BIN)/uv pip install --python $(BIN)/python,$(BIN)/python -m pip install)

.PHONY: figures test lint pytest test-widths test-lowest test-browser lab reference pins

# Pass flags on with, for example: make figures ARGS="--quick"
figures: $(READY)
	$(BIN)/python run_all.py $(ARGS)

test: lint pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(READY)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# The kernels' tests, compiled for each SIMD width that this processor can run.
test-widths: $(READY)
	$(BIN)/python tests/widths.py tests/tuned $(ARGS)

# The tests again, with the lowest wheel of each dependency that pyproject.toml allows.
# One test is left out: its reference, SciPy's nnls, fails on singular problems in SciPy 1.13.
test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/python -m pytest $(ARGS) \
		--deselect tests/estimators/test_estimators.py::test_nmf_transform_is_nonnegative_least_squares

# Drives JupyterLab in Chromium, from the PATH or CHROMIUM. Screenshots go to runs/browser/.
test-browser: $(READY)
	$(BIN)/python -m pip install --quiet "playwright>=1.45"
	$(BIN)/python -m pytest tests/lab/browser.py $(ARGS)

lab: $(READY)
	$(BIN)/jupyter lab $(ARGS)

# After a change to a public docstring.
reference: $(READY)
	$(BIN)/python docs/make_reference.py

# After a change to the dependencies in pyproject.toml. Needs uv.
pins:
	uv pip compile --quiet --universal --python-version 3.11 --extra notebooks --extra mpi --extra test \
		--no-annotate --custom-compile-command "make pins" pyproject.toml -o requirements.txt

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
ifdef UV
	$(BIN)/python -m pip install --quiet uv
endif
	$(INSTALL) --quiet --requirement requirements.txt
	$(INSTALL) --quiet --no-deps --editable .
	touch $@

# A later pyparsing warns about the lowest matplotlib, and the tests take warnings for errors.
$(LOWEST)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct \
		--only-binary :all: --no-binary sapalm-lib --editable ".[notebooks,mpi,test]" "pyparsing>=3.2,<3.3"
	touch $@
