import jax
import numpy as np
import pytest

from jaxsvt._base.arithmetic import rough_argmax


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [1, 2, 48, 64, 65])
def test_rough_argmax_agrees_with_numpy_at_any_scale(dtype, length):
    rng = np.random.default_rng(0)
    rows = np.array([rng.permutation(length) + 1.0 - length // 2 for _ in range(200)])
    rows = (rows * 10 ** rng.uniform(-30, 30, (200, 1))).astype(dtype)
    np.testing.assert_array_equal(jax.vmap(rough_argmax)(rows), rows.argmax(1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("values", "place"),
    [
        ([1, 3, 3], 1),
        ([1, np.nan, 2], 2),
        ([1, np.inf, 2], 1),
        ([-np.inf, -5, 1e-30], 2),
        ([-2, -1, 0], 0),
        ([np.nan] * 3, 0),
    ],
)
def test_rough_argmax_takes_the_first_of_a_tie_and_only_a_positive_entry(dtype, values, place):
    assert rough_argmax(np.array(values, dtype)) == place
