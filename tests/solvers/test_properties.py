"""Properties on generated input. `pytest --hypothesis-profile=long` runs 600 cases of each.

Shapes are few, because each is compiled. Everything else varies.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsvt
from tests.reference import SOLVERS, error, low_rank, soft

seeds = st.integers(0, 2**32 - 1)
scales = st.sampled_from([1.0, 1e-8, 1e8, 3e-3, 77.0])
norm = np.linalg.norm


def rotation(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


@st.composite
def matrices(draw, shape=(7, 5)):
    """Chosen spectra: ties, zeros and values at the threshold 1 are likely."""
    rng = np.random.default_rng(draw(seeds))
    value = st.sampled_from([0.0, 1.0, 2.0, 1e-9, 1e3]) | st.floats(1e-3, 10)
    sigma = draw(st.lists(value, min_size=min(shape), max_size=min(shape)))
    return rotation(rng, shape[0])[:, : len(sigma)] * sigma @ rotation(rng, shape[1])[: len(sigma)]


class Data(NamedTuple):
    values: np.ndarray
    weights: np.ndarray
    mu: float

    def masked(self):
        return jaxsvt.masked(np.where(self.weights > 0, self.values, np.nan), self.weights)

    def entries(self):
        rows, cols = np.indices(self.values.shape).reshape(2, -1)[:, ::-1]
        values, weights = self.values[rows, cols], self.weights[rows, cols]
        return jaxsvt.entries(rows, cols, values, self.values.shape, weights)

    def linear(self):
        root = np.sqrt(self.weights)
        return jaxsvt.linear(lambda x: root * x, root * self.values, root.shape)

    def size(self):
        return norm(np.sqrt(self.weights) * self.values)


@st.composite
def problems(draw, shape=(7, 5), lowest=1e-3, exact=False):
    rng = np.random.default_rng(draw(seeds))
    rank = 1 if exact else draw(st.integers(1, 4))
    spread = draw(st.sampled_from([1.0, 0.3])) ** np.arange(rank)
    values = rng.standard_normal((shape[0], rank)) * spread @ rng.standard_normal((rank, shape[1]))
    values += (0 if exact else draw(st.sampled_from([0, 0.01, 1]))) * rng.standard_normal(shape)
    if not exact and draw(st.booleans()):
        values = np.round(values)  # Small integers make exact ties.
    share = draw(st.floats(0.15, 1)) * rng.random((shape[0], 1)) ** draw(st.sampled_from([0, 1]))
    share = 0.75 + share / 4 if exact else share
    weights = (rng.random(shape) < share) * 10 ** (
        draw(st.sampled_from([0, 1])) * rng.random(shape)
    )
    weights[0, 0], values[0, 0] = 1, values[0, 0] if exact else 1
    values *= draw(scales)
    return Data(values, weights, draw(st.floats(lowest, 1.2)) * norm(weights * values, 2))


@pytest.mark.parametrize("method", ["svd", "newton"])
@given(a=matrices(), b=matrices(), seed=seeds, scale=scales)
def test_thresholding_is_nonexpansive_and_commutes_with_rotations(method, a, b, seed, scale):
    def threshold(y):
        return np.asarray(jaxsvt.soft_threshold(scale * y, scale, method=method)) / scale

    rng, slack = np.random.default_rng(seed), 1e-10 * (1 + norm(a) + norm(b))
    p, q = rotation(rng, 7), rotation(rng, 5)
    assert norm(threshold(a) - threshold(b)) <= norm(a - b) + slack
    assert norm(threshold(p @ a @ q) - p @ threshold(a) @ q) <= slack
    assert norm(threshold(a) - soft(a, 1)) <= slack


@pytest.mark.parametrize("form", ["masked", "entries", "linear"])
@given(data=problems(), x=matrices(), seed=seeds)
def test_adjoints_are_adjoints(form, data, x, seed):
    problem, rng = getattr(data, form)(), np.random.default_rng(seed)
    y, block = rng.standard_normal(problem.b.shape), rng.standard_normal((7, 2))
    image, back = problem.apply(jaxsvt.LowRank(x, np.ones(5), np.eye(5))), problem.adjoint(y)
    assert abs(np.vdot(image, y) - np.vdot(x, back.dense())) <= 1e-12 * norm(x) * norm(y)
    np.testing.assert_allclose(back.tdot(block), back.dense().T @ block, atol=1e-12)
    np.testing.assert_allclose(back.dot(block[:5]), back.dense() @ block[:5], atol=1e-12)


def answer(name, data, form="masked"):
    """The part of the answer that is unique: a nuclear-norm fit is so only where it is observed."""
    problem = getattr(data, form)()
    if name == "svt":
        tau, radius = 3 * data.size(), 0.1 * data.size()
        options = dict(constraint=jaxsvt.Ball(radius), tol=1e-9, max_steps=100_000)
        solution = jaxsvt.svt(problem, tau=tau, **options)
        assert solution.converged
        return np.asarray(solution.x.dense())
    solution = getattr(jaxsvt, name)(problem, data.mu)
    assert solution.converged
    return np.asarray(solution.x.dense()) * (data.weights > 0)


@pytest.mark.parametrize("name", ["solve", "fpc", "svt"])
@given(data=problems((6, 6), lowest=0.01), seed=seeds, scale=scales)
@pytest.mark.long_except("solve")
def test_solvers_commute_with_scaling_transposing_and_permuting(name, data, seed, scale):
    rng = np.random.default_rng(seed)
    order = np.ix_(rng.permutation(6), rng.permutation(6))
    moved = Data(scale * data.values[order].T, data.weights[order].T, scale * data.mu)
    assert norm(answer(name, moved) / scale - answer(name, data)[order].T) <= 1e-5 * data.size()


@pytest.mark.parametrize("name", ["solve", "svt"])
@given(data=problems((6, 6), lowest=0.01))
@pytest.mark.long
def test_dense_sparse_and_linear_forms_agree(name, data):
    for form in ("entries", "linear"):
        assert norm(answer(name, data, form) - answer(name, data)) <= 1e-5 * data.size()


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "slack"),
    [
        ("solve", (6, 6), np.float64, 1e-6),
        ("fpc", (6, 6), np.float64, 1e-6),
        ("solve", (20, 18), np.float32, 1e-2),
        ("solve", (70, 66), np.float64, 1e-5),
    ],
)
@given(choice=st.data())
@pytest.mark.long_except("solve-shape0-float64-1e-06")
def test_a_fit_converges_and_meets_the_optimality_conditions(name, shape, dtype, slack, choice):
    data = choice.draw(problems(shape, lowest=1e-3 if min(shape) < 64 else 0.05))
    data = data._replace(values=data.values.astype(dtype))
    solution = getattr(jaxsvt, name)(data.masked(), data.mu)
    assert solution.converged
    x = np.asarray(solution.x.dense(), float)
    subgradient = data.weights * (data.values - x) / data.mu
    assert norm(subgradient, 2) <= 1 + slack
    assert abs(np.vdot(subgradient, x) - norm(x, "nuc")) <= slack * norm(x, "nuc")


def finished(solver, problem):
    """A convex solver's answer, resumed if its default `max_steps` were too few.

    About one of these problems in a hundred is nearly degenerate: the answer has a singular value
    near zero, or the multiplier has a spare one near one. A first-order method then needs up to
    100,000 steps for its last digits, and must already have the first ones when it stops.
    """
    first = solver(problem)
    if first.converged:
        return first
    assert first.status == jaxsvt.Status.MAX_STEPS and first.residual < 1e-3
    solution = solver(problem, init=first, max_steps=2_000_000)
    assert solution.converged
    assert abs(first.x.s.sum() - solution.x.s.sum()) <= 1e-3 * solution.x.s.sum()
    return solution


@pytest.mark.parametrize("name", ["svt", "bregman", "alm"])
@given(data=problems((6, 6)))
@pytest.mark.long
def test_a_convex_recovery_converges_is_feasible_and_has_a_multiplier(name, data):
    solution, root = finished(SOLVERS[name], data.masked()), data.weights**0.5
    x, state = np.asarray(solution.x.dense()), jax.device_get(solution.state)
    assert norm(root * (data.values - x)) <= 1.01e-6 * data.size()
    if name == "svt":
        assert norm(soft(root * state.y, state.tau) - x) <= 1e-2 * norm(x)
    else:
        y = root * (state.y if name == "alm" else state.shift)
        assert np.vdot(y, x) / norm(y, 2) >= (1 - 1e-5) * norm(x, "nuc")


# Noisy data have no low rank, which is all that these two look for.
@pytest.mark.parametrize("name", ["asvt", "fpca"])
@given(data=problems((6, 6), exact=True))
@pytest.mark.long
def test_a_search_for_a_low_rank_converges_and_is_feasible(name, data):
    solution = SOLVERS[name](data.masked())
    assert solution.converged
    assert norm(data.weights**0.5 * (data.values - solution.x.dense())) <= 1.01e-6 * data.size()


def seeded(rank, noise, share):
    """A hundred independent problems. Hypothesis repeats its own, so they give no rate."""
    for seed in range(100):
        rng = np.random.default_rng([1, seed])
        values = low_rank((6, 6), rank, seed) + noise * rng.standard_normal((6, 6))
        yield Data(values, (rng.random((6, 6)) < share) * 10 ** rng.random((6, 6)), 0.0)


@pytest.mark.parametrize("name", ["svt", "bregman", "alm", "rpca"])
@pytest.mark.long
def test_the_default_steps_are_enough_for_nearly_all_problems(name):
    solutions = [getattr(jaxsvt, name)(data.masked()) for data in seeded(2, 1.0, 0.7)]
    assert sum(bool(solution.converged) for solution in solutions) >= 99


@pytest.mark.parametrize("name", ["asvt", "fpca"])
@pytest.mark.long
def test_a_search_for_a_low_rank_nearly_always_finds_the_matrix(name):
    """On so few entries, a fit of rank two or three can come first."""
    errors = [error(SOLVERS[name](data.masked()), data.values) for data in seeded(1, 0.0, 0.85)]
    assert np.sum(np.less(errors, 1e-3)) >= 97


@given(data=problems((6, 6), lowest=0.01), share=st.floats(0.02, 2))
@pytest.mark.long
def test_a_huber_fit_meets_the_optimality_conditions(data, share):
    delta = share * np.abs(data.values).max()
    solution = jaxsvt.solve(
        data.masked(), data.mu, loss=partial(optax.huber_loss, delta=np.array([delta]))
    )
    assert solution.converged
    x = np.asarray(solution.x.dense())
    subgradient = data.weights * np.clip(data.values - x, -delta, delta) / data.mu
    assert norm(subgradient, 2) <= 1 + 1e-6
    assert abs(np.vdot(subgradient, x) - norm(x, "nuc")) <= 1e-6 * norm(x, "nuc")


@given(data=problems((6, 6)), lam=st.floats(0.05, 2))
@pytest.mark.long
def test_a_split_converges_and_has_a_multiplier_that_closes_the_gap(data, lam):
    solution, root = finished(partial(jaxsvt.rpca, lam=lam), data.masked()), data.weights**0.5
    x, y = np.asarray(solution.x.dense()), np.clip(solution.state.y, -lam * root, lam * root)
    primal = norm(x, "nuc") + lam * np.abs(root * (data.values - x)).sum()
    assert np.vdot(y, data.values) / max(norm(y, 2), 1) >= (1 - 1e-5) * primal
