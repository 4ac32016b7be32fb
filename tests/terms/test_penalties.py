"""The proximal maps of the penalties, against direct minimisation."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxsvt import penalties

SIGMA = np.array([5.0, 4.9, 3.0, 1.0, 0.4, 0.0])


def test_weights_in_any_order_give_an_isotonic_regression():
    prox = jax.jit(lambda penalty: penalty.prox(SIGMA, 1.5))
    for w in np.random.default_rng(0).uniform(0, 2, (50, 6)):
        best = scipy.optimize.isotonic_regression(SIGMA - 1.5 * w, increasing=False).x
        assert_allclose(prox(penalties.weighted(w)), np.maximum(best, 0), atol=1e-12)


@pytest.mark.parametrize("scale", [0.8, 2.0, 1e9])
def test_the_logarithm_against_a_fine_grid(scale):
    grid = np.linspace(0, 5, 500_001)[:, None]
    best = grid[
        np.argmin(0.8 * scale * np.log1p(grid / scale) + (grid - SIGMA) ** 2 / 2, axis=0), 0
    ]
    assert_allclose(penalties.log(scale).prox(SIGMA, 0.8), best, atol=1e-5)


def test_a_truncated_penalty_and_a_rank_spare_the_largest_values():
    assert_allclose(penalties.truncated(2).prox(SIGMA, 1.0), [5, 4.9, 2, 0, 0, 0])
    assert_allclose(penalties.truncated(2).value(SIGMA), 4.4)
    assert_allclose(penalties.rank(2).prox(SIGMA, 1.0), [5, 4.9, 0, 0, 0, 0])
    assert_allclose(penalties.rank(9).prox(SIGMA, 1.0), SIGMA)
