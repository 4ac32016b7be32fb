"""The three sparse kernels, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt._problems import kernels
from jaxsvt._problems.packing import Segments, pack
from tests.spectra import gaussian


def all_three(side, values, left, right):
    return (
        kernels.multiply(side, values, right, len(left)),
        kernels.multiply_transposed(side, values, left, len(right)),
        kernels.sample(side, left, right),
    )


def in_numpy(side, values, left, right):
    (m, n), (i, j) = (len(left), len(right)), np.broadcast_arrays(side.owner[:, None], side.other)
    inside = (i >= 0) & (i < m) & (j >= 0) & (j < n)
    matrix, sampled = np.zeros((m, n)), np.zeros(values.shape)
    np.add.at(matrix, (i[inside], j[inside]), values[inside])
    sampled[inside] = (np.float64(left) @ right.T)[i[inside], j[inside]]
    return matrix @ right, matrix.T @ left, sampled


def uneven(m, n):
    """From a full row down to empty rows, and an empty column."""
    known = np.random.default_rng(0).random((m, n)) < np.linspace(1, -0.1, m)[:, None]
    known[:, 3] = False
    return pack(*np.int32(np.nonzero(known)), (m, n)).segments


def operands(side, m, n, k, dtype):
    shapes = side.other.shape, (m, k), (n, k)
    return [gaussian(seed, shape, dtype) for seed, shape in enumerate(shapes)]


def assert_match(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, rtol=0, atol=30 * np.finfo(a.dtype).eps * np.abs(b).max())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n", "k"), [(9, 40, 1), (30, 21, 16), (30, 21, 149), (700, 500, 19)])
def test_products_and_samples_match(route, m, n, k, dtype):
    """The last is large enough for several threads, and for several turns of the twins."""
    side = uneven(m, n)
    arrays = operands(side, m, n, k, dtype)
    fn = route(lambda side, *arrays: all_three(Segments(*side), *arrays))
    assert_match(fn(tuple(side), *arrays), in_numpy(side, *arrays))
    for used in k // 2, 0:
        arrays[1][:, used:], arrays[2][:, used + 1 :] = 0, 0
        assert_match(fn(tuple(side), *arrays), in_numpy(side, *arrays))


def test_no_index_is_trusted(route):
    side, rng = uneven(30, 21), np.random.default_rng(1)
    wild = np.int32([-(2**31), -1, 30, 31, 2**20, 2**31 - 1])
    side = Segments(
        *(np.where(rng.random(a.shape) < 0.3, rng.choice(wild, a.shape), a) for a in side)
    )
    arrays = operands(side, 30, 21, 5, np.float32)
    fn = route(lambda side, *arrays: all_three(Segments(*side), *arrays))
    assert_match(fn(tuple(side), *arrays), in_numpy(side, *arrays))


@pytest.mark.parametrize("axes", [(0, None, None), (None, 0, None), (0, 0, 0)])
def test_a_bad_member_of_a_batch_spoils_no_other(route, axes):
    side = uneven(30, 21)
    arrays = operands(side, 30, 21, 5, np.float64)
    given = [
        a if axis is None else np.stack([np.nan * a, a])
        for a, axis in zip(arrays, axes, strict=True)
    ]
    found = route(jax.vmap(lambda *a: all_three(side, *a), axes))(*given)
    assert np.isnan(found[1][0]).any()
    assert_match([a[1] for a in found], in_numpy(side, *arrays))
