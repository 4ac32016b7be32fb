"""Derivatives where a part of a model is zero: a weight, or the offsets of one side."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsvt
from tests.layers import assert_close, both_modes
from tests.reference import low_rank
from tests.spectra import gaussian, slope

SHAPE = (9, 7)
VALUES = low_rank(SHAPE, 2) + 0.1 * gaussian(1, SHAPE)
ROWS, COLS = (index.ravel() for index in np.indices(SHAPE))
WEIGHTS = 1.0 * (np.random.default_rng(0).random(SHAPE) < 0.7)


def dense(weights):
    return jaxsvt.masked(VALUES, weights)


def sparse(weights):
    return jaxsvt.entries(ROWS, COLS, VALUES.ravel(), SHAPE, weights.ravel())


def traced(weights):
    rows, cols = jax.lax.optimization_barrier((ROWS, COLS))
    pattern = jaxsvt.entries(rows, cols, np.zeros(len(ROWS)), SHAPE, weights.ravel())
    return pattern.with_values(VALUES.ravel())


SOLVE = functools.partial(jaxsvt.solve, tol=1e-12)
ROBUST = functools.partial(SOLVE, loss=optax.losses.log_cosh, offsets=True)
UNROLLED = functools.partial(jaxsvt.fpc, grad="unrolled", max_steps=6)


@pytest.mark.parametrize(
    ("pose", "solver"),
    [
        pytest.param(dense, SOLVE, marks=pytest.mark.long),
        pytest.param(sparse, ROBUST, marks=pytest.mark.long),
        pytest.param(traced, UNROLLED, marks=pytest.mark.long),
    ],
)
def test_a_weight_of_zero_has_its_one_sided_derivative(pose, solver):
    def fn(weights):
        solution = solver(pose(weights), 0.5)
        return solution.x.dense(), solution.status

    derivatives, rise, h = both_modes(fn), np.abs(gaussian(2, SHAPE)) * (WEIGHTS == 0), 1e-5
    x, _, forward, reverse, cotangent = derivatives(WEIGHTS, rise)
    near, far = (derivatives(WEIGHTS + t * rise, rise)[0] - x for t in (h, 2 * h))
    expected = (4 * near - far) / (2 * h)
    assert_close(forward, expected, 1e-4)
    assert_close(np.sum(reverse * rise), np.sum(cotangent * expected), 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("max_rank", [None, 2])
def test_the_matrix_moves_with_offsets_that_are_zero(max_rank):
    def fn(values):
        found = SOLVE(jaxsvt.masked(values), values.std(), offsets=True, max_rank=max_rank)
        mean, rows, cols = found.offsets
        parts = found.state.x.dense() + mean + rows[:, None] + cols
        return jnp.stack([found.x.dense(), parts]), found.status

    derivatives, e = both_modes(fn), gaussian(2, SHAPE)
    centred = VALUES - VALUES.mean(0)
    centred -= centred.mean(1, keepdims=True)
    rows, cols = gaussian(3, (9, 1)), gaussian(4, 7)
    for shift in 0, 5, rows, cols, rows + cols:
        for unit in 1, 1e12:
            values = unit * (centred + shift)
            forward = derivatives(values, e)[2]
            expected = slope(lambda t, v=values, d=unit * e: derivatives(v + t * d, e)[0][1], 1e-4)
            assert_close(forward[0], forward[1], 1e-7)
            assert_close(forward[0], expected / unit, 1e-5)
