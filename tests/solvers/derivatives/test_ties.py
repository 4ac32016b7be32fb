"""Derivatives where the minimiser is not unique."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxsvt
from tests.layers import assert_close
from tests.reference import gaps, low_rank
from tests.spectra import gaussian, slope


def fit(values, seen, mu, solver=jaxsvt.solve):
    return solver(jaxsvt.masked(values, seen), mu, tol=1e-11).x.dense()


@pytest.mark.parametrize("solver", [jaxsvt.solve, jaxsvt.fpc])
@pytest.mark.long
@pytest.mark.sweep_except("solve")
def test_blocks_that_share_no_line_move_as_they_would_alone(solver):
    """Any coupling of the blocks is as good. The answer has none, nor has its derivative."""
    block = gaps(low_rank((8, 6), 2), 0.7)
    values = block_diag([[3.0]], np.nan_to_num(block))
    seen = block_diag([[1]], block == block) > 0
    e, c = gaussian(1, (2, 9, 7))

    def alone(t):
        moved = values + t * e
        inner = fit(moved[1:, 1:], seen[1:, 1:], 0.5 + t)
        return block_diag([[moved[0, 0] - (0.5 + t)]], inner)

    @jax.jit
    def both_modes(t):
        x, push = jax.linearize(lambda t: fit(values + t * e, seen, 0.5 + t, solver), t)
        return x, push(1.0), jax.linear_transpose(push, t)(c)[0]

    x, forward, reverse = both_modes(0.0)
    assert_close(x, alone(0), 1e-7)
    assert_close(forward, slope(alone, 1e-4), 1e-5)
    assert_close(reverse, np.sum(c * slope(alone, 1e-4)), 1e-5)


@pytest.mark.long
def test_the_fitted_entries_of_thin_masks_have_exact_derivatives():
    values, e, c = low_rank((12, 12), 2), *gaussian(1, (2, 12, 12))

    @jax.jit
    def both_modes(t, seen):
        x, push = jax.linearize(lambda t: fit(values + t * e, seen, 0.5 + t), t)
        return (
            x,
            push(1.0),
            jax.vmap(jax.linear_transpose(push, t))(c * jax.numpy.stack([seen, ~seen]))[0],
        )

    for seed in range(12):
        seen = np.random.default_rng(seed).random(values.shape) < 0.12
        _, forward, reverse = both_modes(0.0, seen)
        expected = seen * slope(lambda t, seen=seen: both_modes(t, seen)[0], 1e-4)
        assert_close(seen * forward, expected, 1e-4, seed)
        assert_close(reverse[0], np.sum(c * expected), 1e-4, seed)
        assert np.isfinite(forward).all() and abs(reverse[1]) < 1e3
