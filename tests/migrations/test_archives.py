"""What formats 2 and 3 hold opens, and answers as it did. Only public names are used."""

import json
import re
from importlib.metadata import version

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.stored import archive
from tests.stored.format2 import fits, solvers
from tests.stored.format3 import completions, minima

FORMATS = 2, 3


def release(text):
    return tuple(map(int, re.findall(r"\d+", text)[:2]))


# Strict, so that the mark has to go once these open.
HOLDS_JAXPR = pytest.mark.xfail(
    release(version("jax")) >= (0, 12) or version("jax") == "0.10.0",
    reason="A function with no operation in it was pickled as a jaxpr, whose classes "
    "differ in this JAX. It opens on the JAX that wrote it, and can be saved anew there.",
    raises=(AttributeError, TypeError),
    strict=True,
)


def each_case(group, formats=FORMATS):
    cases = [
        pytest.param(written, name, marks=HOLDS_JAXPR if case.holds_jaxpr else ())
        for written in formats
        for name, case in archive.load(written, group).items()
    ]
    # Neighbours share their programs.
    return pytest.mark.parametrize(("written", "name"), sorted(cases, key=lambda c: c.values[1]))


def skip_if_unreadable(written, pickled):
    """Libraries do not read what their later releases wrote."""
    writers = json.loads((archive.folder(written) / "versions.json").read_text())
    for library in "pandas", "polars", "pyarrow", "narwhals", "xarray":
        if library.encode() in pickled and release(version(library)) < release(writers[library]):
            pytest.skip(f"{library} does not read what a later {library} wrote.")


def assert_answers(found, wanted):
    """Each stored answer, to a few digits less than its type holds."""
    assert found.keys() == {key for key in wanted if not key.startswith("end.")}
    for key, value in found.items():
        then = wanted[key]
        if then.dtype.kind in "fc":
            # `transform` solves linear systems anew, and BLAS kernels differ by 1e-7 on those.
            is_sharp = np.finfo(then.dtype).bits == 64 and not key.startswith("transform")
            tol = 1e-9 if is_sharp else 1e-5
            size = np.abs(then[np.isfinite(then)]).max(initial=0)
            assert_allclose(value, then, rtol=0, atol=tol * size, err_msg=key)
        else:
            assert_array_equal(value, then, err_msg=key)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@each_case("fits")
def test_a_completion_gives_the_answers_it_gave(written, name):
    case = archive.load(written, "fits")[name]
    skip_if_unreadable(written, case.pickled)
    with jax.enable_x64(False):
        stored = case.open()
        found = fits.answers(stored) if written == 2 else completions.answers(name, stored)
    wanted = dict(case.answers)
    if name in ("counts", "coded_array"):  # Draws of whole numbers have since become whole.
        wanted["draw.numbers"] = wanted["draw.numbers"].round()
    if "cube" in name:  # Their models compute in float32, whatever type the answers were saved in.
        wanted |= {key: a.astype("f") for key, a in wanted.items() if a.dtype == float}
    assert_answers(found, wanted)
    assert repr(getattr(stored, "completion_", stored)).startswith(("Completion(", "LowRankImp"))


@each_case("solutions")
def test_a_solution_gives_the_answers_it_gave(written, name):
    case = archive.load(written, "solutions")[name]
    with solvers.precision(name):
        stored = case.open()
        assert_answers(solvers.of_solution(stored, solvers.RUNS[name].method), case.answers)
        assert "MAX_STEPS" in repr(stored)


@pytest.mark.long
@each_case("solutions")
def test_a_solution_resumes(written, name):
    case, run = archive.load(written, "solutions")[name], solvers.RUNS[name]
    tol = 1e-3 if name.endswith("_32") else 1e-5
    with solvers.precision(name):
        stored = case.open()
        end = run(init=stored)
        assert end.converged
        assert_allclose(solvers.dense(end.x), case.answers["end.x"], atol=tol)
        # A cold start would reach the same end, so see that it starts from the stored matrix.
        # Steps tell that too, but `solve` may change its route, and float32 its count.
        if run.method == "solve" or name.endswith("_32"):
            still = run(init=stored, max_steps=0)
            assert_allclose(solvers.dense(still.x), case.answers["x"], atol=tol)
        else:
            assert end.steps <= 1.01 * case.answers["end.steps"] + 1


@pytest.mark.long
@each_case("states")
def test_a_state_takes_the_step_it_took(written, name):
    case, run = archive.load(written, "states")[name], solvers.STEPPED[name]
    state = case.open()
    found = solvers.of_state(state, run.method)
    assert_answers(found | solvers.of_state(run.step(state), run.method, "next"), case.answers)


@each_case("problems")
def test_a_problem_holds_its_data_and_its_operator(written, name):
    case = archive.load(written, "problems")[name]
    with solvers.precision(name):
        assert_answers(solvers.of_problem(case.open()), case.answers)


@pytest.mark.long
@pytest.mark.parametrize("written", FORMATS)
@pytest.mark.parametrize("name", ["solve", "fpc_paper"])
def test_a_stored_problem_is_solved(written, name):
    run = solvers.RUNS[name]
    found = run(archive.load(written, "problems")[run.problem].open())
    assert found.converged
    wanted = archive.load(written, "solutions")[name].answers["end.x"]
    assert_allclose(found.x.dense(), wanted, atol=1e-5)


@each_case("minima", formats=[3])
def test_a_minimum_gives_the_answers_it_gave(written, name):
    case = archive.load(written, "minima")[name]
    with solvers.precision(name):
        stored = case.open()
        assert_answers(minima.of_minimum(stored), case.answers)
        assert "MAX_STEPS" in repr(stored)


@pytest.mark.long
@each_case("minima", formats=[3])
def test_a_warm_start_from_a_minimum_converges(written, name):
    case, model = archive.load(written, "minima")[name], minima.MODELS[name]
    with solvers.precision(name):
        stored = case.open()
        end = model(init=stored)
        still = model(init=stored, max_steps=0)
    assert end.converged
    wanted = case.answers["end.x"]
    assert_allclose(minima.flat(end.x), wanted, atol=1e-3 * np.abs(wanted).max())
    assert_allclose(minima.flat(still.state.x), case.answers["state.x"], atol=1e-5)


@each_case("others")
def test_any_other_public_object_gives_its_answers(written, name):
    case, (_, ask) = archive.load(written, "others")[name], minima.others()[name]
    assert_answers(ask(case.open()), case.answers)
