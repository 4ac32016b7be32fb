# Every target sets up what it needs in .venv. To choose the interpreter: make PYTHON=python3.13 test
NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for p in python3 python python3.14 python3.13 python3.12 python3.11; do \
	$$p -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$p && break; done)
VENV := .venv
BIN := $(VENV)/bin
WORKERS ?= 2
# Each worker starts on a run of neighbouring tests, which tend to share their programs.
PYTEST := -m pytest -n $(WORKERS) --dist worksteal
NATIVE := $(wildcard jaxsvt/_native/*.h jaxsvt/_native/*.cc)
SANITIZE := -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -Wall -Wextra -Werror

.PHONY: demo test test-long test-device test-sanitized test-sweeps test-floors newest test-newest test-newest-sample lint docs notebooks

demo: $(VENV)/.has-demo
	$(BIN)/python -m jaxsvt

test: MARKS = not long and not sweep
test-long: MARKS = long and not sweep
test test-long: $(VENV)/.has-test
	$(BIN)/python $(PYTEST) -m "$(MARKS)" --ignore tests/as_users
	$(BIN)/python $(PYTEST) -m "$(MARKS)" --optimised tests/as_users

# Your own Python has the JAX that reaches your accelerator, so it is used if it can import jaxsvt.
test-device:
	@if $(PYTHON) -c 'import jaxsvt' 2>/dev/null; then $(PYTHON) -m tests.device $(TESTS); else \
		echo "$(PYTHON) lacks a dependency of jaxsvt, so the check runs on the JAX in $(VENV)."; \
		$(MAKE) $(VENV)/.has-test && $(BIN)/python -m tests.device $(TESTS); fi

test-sweeps: $(VENV)/.has-test
	$(BIN)/python $(PYTEST) -m sweep --ignore tests/as_users
	$(BIN)/python $(PYTEST) -m sweep --optimised tests/as_users

# The C++ kernels under the address and undefined-behaviour sanitizers, in a copy of the package.
test-sanitized: $(VENV)/.has-dev
	rm -rf build/sanitized && mkdir -p build/sanitized
	cp -r jaxsvt tests setup.py pyproject.toml README.md build/sanitized
	cd build/sanitized && rm -f jaxsvt/_native/*.so && \
		JAXSVT_CXXFLAGS="$(SANITIZE)" $(CURDIR)/$(BIN)/python setup.py --quiet build_ext --inplace && \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(CURDIR)/$(BIN)/python $(PYTEST) -m "not long" tests/native

# Each `name>=version` in the dependencies and extras is installed at just that version.
test-floors:
	$(PYTHON) -m venv --clear .venv-floors
	sed '1,/^\[project\]/d' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | tr '>' '=' > .venv-floors/pins.txt
	.venv-floors/bin/python -m pip install --quiet --constraint .venv-floors/pins.txt --editable ".[test]"
	.venv-floors/bin/python $(PYTEST) -m "not long and not sweep" $(TESTS)

# JAX's newest releases need a newer Python than jaxsvt does.
newest:
	test -x .venv-newest/bin/pip || { python=$$(.ci/newest-python) && "$$python" -m venv .venv-newest; }
	.venv-newest/bin/python -m pip install --quiet --disable-pip-version-check --upgrade jax --editable ".[test]"
	@touch .venv-newest/.has-test
	@.venv-newest/bin/python -c 'import jax; print("JAX", jax.__version__)'

test-newest: newest
	$(MAKE) VENV=.venv-newest test test-long

test-newest-sample: newest
	.venv-newest/bin/python $(PYTEST) -k "not resumes and not warm_start and not moving" \
		tests/solvers/engine/test_sharding.py::test_sharded_data_outside_jit \
		"tests/test_docs.py::test_the_examples_give_what_they_show[README.md]" \
		tests/solvers/derivatives/test_penalised.py::test_implicit_derivatives_match_finite_differences \
		"tests/solvers/engine/test_export.py::test_each_solver_and_its_implicit_gradient_lower[solve]" \
		tests/solvers/splitting/test_derivatives.py::test_the_gradient_in_every_input_matches_differences_of_cvxpy \
		tests/migrations tests/native/test_transforms.py \
		tests/threshold/test_functions.py::test_a_fresh_function_does_not_compile_again

lint: $(VENV)/.has-dev
	$(BIN)/python -m ruff check .
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	$(BIN)/python -m mypy jaxsvt

docs: $(VENV)/.has-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

# Without --inplace the stored notebooks stay as they are. TRIALS shortens the phase transition.
notebooks: $(VENV)/.has-dev
	printf '%s\n' notebooks/*.ipynb | PATH="$(CURDIR)/$(BIN):$$PATH" OPENBLAS_NUM_THREADS=1 TRIALS=2 \
		xargs -n 1 -P $(WORKERS) $(BIN)/jupyter-execute --timeout=900

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "jaxsvt needs Python 3.11 or later: set PYTHON to one."; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml setup.py $(NATIVE) | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@ $(if $(filter dev,$*),$(VENV)/.has-test)
