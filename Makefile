# Every target sets up what it needs in .venv. To choose the interpreter: make PYTHON=python3.13 test
NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for p in python3 python python3.14 python3.13 python3.12 python3.11; do \
	$$p -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin

.PHONY: demo test test-long test-floors lint notebooks

demo: .venv/.has-demo
	$(BIN)/python -m jaxsvt

test: MARKS = not long
test-long: MARKS = long
test test-long: .venv/.has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "$(MARKS)" --ignore tests/as_users
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "$(MARKS)" --optimised tests/as_users

# Each `name>=version` in the dependencies and extras is installed at just that version.
test-floors:
	$(PYTHON) -m venv --clear .venv-floors
	sed '1,/^\[project\]/d' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | tr '>' '=' > .venv-floors/pins.txt
	.venv-floors/bin/python -m pip install --quiet --constraint .venv-floors/pins.txt --editable ".[test]"
	.venv-floors/bin/python -m pytest -n 2 --dist worksteal -m "not long" $(TESTS)

lint: .venv/.has-dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m mypy jaxsvt

# Without --inplace the stored notebooks stay as they are. TRIALS shortens the phase transition.
notebooks: .venv/.has-dev
	@for notebook in $(wildcard notebooks/*.ipynb); do \
		echo "$$notebook"; \
		PATH="$(CURDIR)/$(BIN):$$PATH" OPENBLAS_NUM_THREADS=1 TRIALS=2 \
			$(BIN)/jupyter-execute --timeout=900 "$$notebook" || exit 1; \
	done

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "jaxsvt needs Python 3.11 or later: set PYTHON to one."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
