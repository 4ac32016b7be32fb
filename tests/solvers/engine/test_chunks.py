"""A batch that is large enough to run in chunks gives what its members give alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from tests.reference import gaps, low_rank


@pytest.mark.long
def test_refilled_chunks_and_narrowed_derivatives_change_no_answer():
    """Three chunks, the last one short, with low, middling and high ranks."""
    ranks = [1] * 47 + [5] * 47 + [12] * 45
    values = np.stack(
        [gaps(low_rank((18, 16), r, seed), 0.8, seed) for seed, r in enumerate(ranks)]
    )

    @jax.value_and_grad
    def loss(values):
        return (jaxsvt.solve(jaxsvt.masked(values), 2.0).x.dense() ** 2).sum()

    sizes, slopes = jax.jit(jax.vmap(loss))(values)
    alone = jax.jit(loss)
    for i in range(0, len(ranks), 6):
        size, slope = alone(values[i])
        assert_allclose(sizes[i], size, rtol=1e-6)
        assert_allclose(slopes[i], slope, atol=1e-5 * np.abs(slope).max())
