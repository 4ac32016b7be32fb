"""Guesses, replaced iterates and statuses, for steps in a user's own loop."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import LowRank, Status
from tests.reference import SOLVERS, case, error, low_rank
from tests.spectra import gaussian, slope, with_values

CASE = case("masked", shape=(24, 20), rank=3)


@pytest.mark.parametrize("name", ["solve", "fpc", "alm"])
@pytest.mark.long_except("fpc")
def test_an_array_or_a_low_rank_matrix_starts_a_solve(name):
    cold = SOLVERS[name](CASE.problem, 1e5)
    for guess in CASE.truth, LowRank.from_dense(CASE.truth, 3), np.full((24, 20), np.nan):
        found = SOLVERS[name](CASE.problem, 1e5, init=guess)
        assert found.converged and error(found, cold.x.dense()) < 1e-4
    assert error(SOLVERS[name](CASE.problem, init=CASE.truth, max_steps=0), CASE.truth) < 1e-12


def test_svt_refuses_a_guess_that_it_cannot_use():
    for guess in CASE.truth, LowRank.from_dense(CASE.truth), jaxsvt.alm_init(CASE.problem):
        with pytest.raises(ValueError, match="`init` must be a result or a state of `svt`"):
            jaxsvt.svt(CASE.problem, init=guess)


@pytest.mark.long
def test_a_guess_of_full_rank_starts_a_large_sparse_solve_and_a_traced_one():
    c = case("entries", shape=(70, 66), rank=3, share=0.5)
    guess = c.truth + 0.1 * gaussian(1, (70, 66))
    for run in (lambda fn: fn, jax.jit):
        found = run(lambda guess: jaxsvt.solve(c.problem, 1e-6, init=guess))(guess)
        assert found.converged and error(found, c.truth) < 1e-5


@pytest.mark.long
def test_unrolled_steps_have_a_derivative_in_the_guess():
    def run(guess):
        options = dict(delta=1.0, max_steps=2, grad="unrolled", continuation=False)
        return jaxsvt.fpc(CASE.problem, 1.0, init=guess, **options).x.dense()

    guess, e = CASE.truth + 0.1 * gaussian(1, (24, 20)), gaussian(2, (24, 20))
    found = jax.jvp(run, (guess,), (e,))[1]
    assert np.abs(found).max() > 0.1
    assert_allclose(found, slope(lambda t: run(guess + t * e)), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.long_except("float64")
def test_from_dense_is_the_svd_and_has_its_derivative_at_a_tie(dtype):
    y, e = with_values([3.0, 3.0, 1.0], (7, 5), dtype), gaussian(1, (7, 5), dtype)
    assert_allclose(LowRank.from_dense(y).s, [3, 3, 1, 0, 0], atol=1e-14)
    assert LowRank.from_dense(y).rank == 3 and LowRank.from_dense(y.T, 9).u.shape == (5, 9)

    def leading(y):
        u, s, vh = np.linalg.svd(y, full_matrices=False)
        return u[:, :2] * s[:2] @ vh[:2]

    x, found = jax.jvp(lambda y: LowRank.from_dense(y, 2).dense(), (y,), (e,))
    assert_allclose(x, leading(y), atol=1e-12)
    assert_allclose(found, slope(lambda t: leading(y + t * e)), atol=1e-7)


@pytest.mark.parametrize("bad", [np.ones(3), [[np.inf]], "text"])
def test_from_dense_names_bad_input(bad):
    with pytest.raises(ValueError, match="`matrix`"):
        LowRank.from_dense(bad)


def test_a_state_says_when_it_drops_a_component_or_diverges():
    problem = jaxsvt.masked(low_rank((24, 20), 3))

    def stepped(steps, **options):
        state = jaxsvt.fpc_init(problem, 0.1, continuation=False, **options)
        return jax.lax.fori_loop(0, steps, lambda _, s: jaxsvt.fpc_step(s, problem), state)

    enough, cut = (stepped(1, delta=1.0, max_rank=k) for k in (3, 2))
    assert enough.status == Status.RUNNING and "RUNNING, rank 3 of at most 3" in repr(enough)
    assert cut.status == Status.RANK_LIMIT and "RANK_LIMIT" in repr(cut) and "max_rank" in repr(cut)
    assert stepped(9, delta=50.0, max_rank=3).status == Status.DIVERGED
