import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt._base.batching import map_chunks
from jaxsvt._base.small_reductions import count, every, largest, total


@pytest.mark.parametrize("shape", [(), (0,), (5,), (40,), (33, 7), (70, 70)])
def test_reductions_agree_with_numpy_on_both_sides_of_their_limits(shape):
    a = np.asarray(np.random.default_rng(0).normal(size=shape))
    for axis in None, *range(a.ndim):
        assert_allclose(total(jnp.asarray(a), axis), a.sum(axis), atol=1e-12)
        assert np.array_equal(count(jnp.asarray(a > 0), axis), np.sum(a > 0, axis))
    assert largest(jnp.asarray(a)) == a.max(initial=0)
    assert every(jnp.asarray(a < 9)) and every(jnp.asarray(a < 1)) == (a < 1).all()
    assert_allclose(jax.grad(lambda a: total(a * a))(a), 2 * a)


def test_a_nan_reaches_the_largest_and_the_total():
    a = jnp.arange(40.0).at[7].set(np.nan)
    assert np.isnan(largest(a)) and np.isnan(total(a))


@pytest.mark.parametrize("size", [1, 4, 5, 11])
def test_chunks_of_any_count_give_what_the_whole_gives(size):
    a, b = np.arange(2.0 * size).reshape(size, 2), np.arange(size)
    found = map_chunks(lambda a, b: (a.sum(1) * b, a), 4, jnp.asarray(a), jnp.asarray(b))
    assert np.array_equal(found[0], a.sum(1) * b) and np.array_equal(found[1], a)
