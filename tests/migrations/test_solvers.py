"""Solutions, states and problems that commit d58d23d pickled."""

import lzma
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt._base import stored as versions
from tests.reference import soft
from tests.stored.solvers.write import CALLS, SEEN, TRUTH


@pytest.fixture(scope="module")
def stored():
    path = Path(__file__).parents[1] / "stored" / "solvers" / "format1.pickle.xz"
    return pickle.loads(lzma.decompress(path.read_bytes()))


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_solution_gives_its_answer_and_resumes_as_it_did(name, stored, monkeypatch):
    if name == "fpca":
        # Its rank rule counts rises of a step that is rounding error, so it needs the same SVD.
        monkeypatch.setattr("jaxsvt._base.lapack._COLD_SIDE", 0)
        jax.clear_caches()
    part, then, end, steps = stored["runs"][name]
    part = pickle.loads(pickle.dumps(part))
    assert_allclose(part.x.dense(), then, atol=1e-12)
    assert "MAX_STEPS" in repr(part) and not np.hstack(part.offsets).any()
    rest = CALLS[name](stored["problems"][0], init=part)
    assert rest.converged
    assert_allclose(rest.x.dense(), end, atol=1e-5)
    assert rest.steps <= steps + 1


@pytest.mark.long
def test_a_state_steps_on_a_stored_sparse_problem(stored):
    (state, after), sparse = stored["stepped"], stored["problems"][1]
    assert_allclose(jaxsvt.fpc_step(state, sparse).x.dense(), after, atol=1e-10)
    assert_allclose(sparse.adjoint(sparse.b).dense(), SEEN * TRUTH)


def test_statuses_constraints_certificates_and_optimiser_states(stored):
    status, bounds, certificate = stored["others"]
    assert status is jaxsvt.Status.MAX_STEPS and bounds[2].radius == 2
    assert_allclose(
        certificate, jaxsvt.duality_gap(stored["runs"]["fpc"][0], stored["problems"][0])
    )
    change, _ = optax.chain(jaxsvt.nuclear_prox(1.0, 0.1)).update(0 * TRUTH, stored["prox"], TRUTH)
    assert_allclose(TRUTH + change, soft(TRUTH, 0.1), atol=1e-12)


@pytest.mark.parametrize(
    "path", ["_solvers.solve\nsolve", "_solvers.svt\ncone_step", "_fit.run\ncomplete"]
)
def test_a_pickled_public_function_is_found(path):
    assert pickle.loads(f"cjaxsvt.{path}\n.".encode()) is getattr(jaxsvt, path.split()[1])


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(versions, "FORMAT", versions.FORMAT + 1)
        future = pickle.dumps(jaxsvt.Ball(1.0))
    with pytest.raises(ValueError, match="Upgrade jaxsvt"):
        pickle.loads(future)
