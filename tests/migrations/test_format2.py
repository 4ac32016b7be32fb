"""What commit e04d761 pickled opens, and answers as it did there. Only public names are used."""

import json
import re
from importlib.metadata import version

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.stored.format2 import archive, fits, solvers

WRITTEN_BY = json.loads((archive.HERE / "versions.json").read_text())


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


def names(group):
    cases = archive.load(group).items()
    return [pytest.param(name, marks=HOLDS_JAXPR if c.holds_jaxpr else ()) for name, c in cases]


def assert_answers(found, wanted):
    """Each stored answer, to a few digits less than its type holds."""
    assert found.keys() == {key for key in wanted if not key.startswith("end.")}
    for key, value in found.items():
        then = wanted[key]
        if then.dtype.kind in "fc":
            tol = 1e-9 if np.finfo(then.dtype).bits == 64 else 1e-5
            size = np.abs(then[np.isfinite(then)]).max(initial=0)
            assert_allclose(value, then, rtol=0, atol=tol * size, err_msg=key)
        else:
            assert_array_equal(value, then, err_msg=key)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", names("fits"))
def test_a_completion_gives_the_answers_it_gave(name):
    for library in fits.HOLDS.get(name, ()):
        if release(version(library)) < release(WRITTEN_BY[library]):
            pytest.skip(f"{library} does not read what a later {library} wrote.")
    case = archive.load("fits")[name]
    with jax.enable_x64(False):
        stored = case.open()
        assert_answers(fits.answers(stored), case.answers)
    assert repr(getattr(stored, "completion_", stored)).startswith("Completion(")


@pytest.mark.parametrize("name", names("solutions"))
def test_a_solution_gives_the_answers_it_gave(name):
    case = archive.load("solutions")[name]
    with solvers.precision(name):
        stored = case.open()
        assert_answers(solvers.of_solution(stored, solvers.RUNS[name].method), case.answers)
        assert "MAX_STEPS" in repr(stored)


@pytest.mark.parametrize("name", names("solutions"))
def test_a_solution_resumes(name):
    case, run = archive.load("solutions")[name], solvers.RUNS[name]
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


@pytest.mark.parametrize("name", names("states"))
def test_a_state_takes_the_step_it_took(name):
    case, run = archive.load("states")[name], solvers.STEPPED[name]
    state = case.open()
    found = solvers.of_state(state, run.method)
    assert_answers(found | solvers.of_state(run.step(state), run.method, "next"), case.answers)


@pytest.mark.parametrize("name", names("problems"))
def test_a_problem_holds_its_data_and_its_operator(name):
    case = archive.load("problems")[name]
    with solvers.precision(name):
        assert_answers(solvers.of_problem(case.open()), case.answers)


@pytest.mark.parametrize("name", ["solve", "fpc_paper"])
def test_a_stored_problem_is_solved(name):
    run = solvers.RUNS[name]
    found = run(archive.load("problems")[run.problem].open())
    assert found.converged
    assert_allclose(found.x.dense(), archive.load("solutions")[name].answers["end.x"], atol=1e-5)


@pytest.mark.parametrize("name", names("others"))
def test_any_other_public_object_gives_its_answers(name):
    case, (_, ask) = archive.load("others")[name], solvers.others()[name]
    assert_answers(ask(case.open()), case.answers)
