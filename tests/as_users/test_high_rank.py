"""`solve` where the spectrum falls slowly, against the optimality conditions and a NumPy loop."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import Status
from tests.spectra import gaussian, reference, with_values

TALL, WIDE = (600, 30), (80, 110)


@pytest.fixture
def in_64_bits():
    with jax.enable_x64(True):
        yield


def data(shape, dtype=np.float64, mean=0.0):
    values = with_values(100 / np.arange(1, min(shape) + 1), shape, dtype) + mean
    rng = np.random.default_rng(0)
    return values, (rng.random(shape) < 0.6) * rng.uniform(0.5, 1, shape).astype(values.real.dtype)


def minimum(values, weights, mu):
    x = last = np.zeros(values.shape)
    for k in range(420):
        z = x + (k % 60) / (k % 60 + 3) * (x - last)
        x, last = reference(z + weights * (values - z), mu), x
    return x


def objective(x, values, weights, mu):
    return mu * np.linalg.norm(x, "nuc") + np.sum(weights * np.abs(x - values) ** 2) / 2


@pytest.mark.parametrize(("shape", "dtype"), [(TALL, np.float64), (WIDE, np.complex128)])
@pytest.mark.long
def test_splitting_reaches_the_minimum_and_its_solution_is_like_any_other(shape, dtype, in_64_bits):
    values, weights = data(shape, dtype)
    problem = jaxsvt.masked(values, weights)
    found = jaxsvt.solve(problem, 1.0)
    assert found.converged and found.x.rank > 20 and found.state.splitting.iterations > 15
    assert_allclose(found.x.dense(), minimum(values, weights, 1.0), atol=1e-6)
    certificate = jaxsvt.duality_gap(found, problem)
    assert certificate.gap < 1e-6 * certificate.primal
    traced = jax.eval_shape(lambda: jaxsvt.solve(problem, 1.0, init=found))
    assert jax.tree.structure(traced) == jax.tree.structure(found)
    assert jaxsvt.solve(problem, 1.0, init=pickle.loads(pickle.dumps(found))).steps <= 2


@pytest.mark.parametrize("mean", [0.0, 20.0])
@pytest.mark.long_except("0.0")
def test_in_float32_each_tolerance_means_what_it_says(mean):
    values, weights = data(WIDE, np.float32, mean)
    best = minimum(values, weights, 1.0)
    least = objective(best, values, weights, 1.0)
    for tol, bound in (1e-2, 1e-4), (1e-3, 3e-6), (None, 3e-7):
        found = jaxsvt.solve(jaxsvt.masked(values, weights), 1.0, tol=tol)
        assert found.converged
        u, s, v = map(np.float64, (found.x.u, found.x.s, found.x.v))
        assert objective(u * s @ v.T, values, weights, 1.0) < (1 + bound) * least
    assert_allclose(found.x.dense(), best, atol=2e-3)


def test_the_scale_of_the_data_and_of_the_weights_does_not_matter():
    values, weights = data(WIDE, np.float32)
    expected = jaxsvt.solve(jaxsvt.masked(values, weights), 1.0).x.dense()
    for size, weight in (1e-20, 1), (1e-6, 1), (1e7, 1), (1e20, 1), (1, 1e-8), (1, 1e8):
        problem = jaxsvt.masked(np.float32(size) * values, np.float32(weight) * weights)
        found = jaxsvt.solve(problem, size * weight)
        assert found.converged
        assert_allclose(found.x.dense() / size, expected, atol=1e-3)


@pytest.mark.long
def test_limits_on_steps_and_rank_are_reported(in_64_bits):
    values, weights = data(TALL)
    problem = jaxsvt.masked(values, weights)
    stopped = jaxsvt.solve(problem, 1.0, max_steps=1)
    assert (stopped.status, stopped.steps) == (Status.MAX_STEPS, 1)
    resumed = jaxsvt.solve(problem, 1.0, init=stopped)
    assert_allclose(resumed.x.dense(), minimum(values, weights, 1.0), atol=1e-6)
    assert jaxsvt.solve(problem, 1.0, max_rank=4).status == Status.RANK_LIMIT
    assert jaxsvt.solve(problem, 1e3).x.rank == 0


@pytest.mark.long
def test_members_of_a_batch_at_any_rank_have_their_derivatives(in_64_bits):
    values, weights = data(WIDE)
    c, mus = gaussian(1, WIDE), np.array([1.0, 30.0, 1e3, -1.0])

    def loss(mu):
        found = jaxsvt.solve(jaxsvt.masked(values, weights), mu)
        return (c * found.x.dense()).sum(), found.status

    (found, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(mus)
    assert status.tolist() == [0, 0, 0, Status.BAD_INPUT]
    for mu, value, slope in zip(mus[:3], found, slopes, strict=False):
        below, above = ((c * minimum(values, weights, mu + h)).sum() for h in (-1e-4, 1e-4))
        assert_allclose(value, (below + above) / 2, atol=1e-4)
        assert_allclose(slope, (above - below) / 2e-4, rtol=1e-3, atol=1e-8)


@pytest.mark.long
def test_sparse_entries_reach_the_minimum_at_a_high_rank(in_64_bits):
    values, weights = data((110, 130), mean=5.0)
    rows, cols = np.nonzero(weights)
    problem = jaxsvt.entries(rows, cols, values[rows, cols], values.shape, weights[rows, cols])
    found = jaxsvt.solve(problem, 2.0)
    assert found.converged and 14 < found.x.rank < 58
    assert_allclose(found.x.dense(), minimum(values, weights, 2.0), atol=1e-5)
