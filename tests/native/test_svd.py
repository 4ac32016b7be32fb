"""The SVD and the thresholding of small matrices, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt._base.lapack import svd, thresholded
from tests.spectra import gaussian, with_values

both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])
each = jax.vmap(thresholded)


def hard_cases(shape, dtype):
    """19 matrices: one vector and a part of another, at every width."""
    n, top = min(shape), np.finfo(dtype).max ** 0.9
    spectra = [np.ones(n), np.zeros(n), np.arange(n) // 2 + 1.0, 1.0 * (np.arange(n) < 1)]
    spectra += [np.logspace(0, -12, n), np.r_[1e4, np.linspace(1.1, 1, n - 1)]]
    plain = list(gaussian(0, (7, *shape)))
    plain[0][:, 0], plain[1][0] = 0, 0
    plain[2], plain[3] = top * plain[2], plain[3] / top
    plain[4] = plain[4] * np.logspace(0, -20, shape[1])
    exact = [np.ones(shape), np.eye(*shape), -np.eye(*shape)[::-1], np.tri(*shape)]
    exact += [np.eye(*shape) * np.arange(shape[1]), np.round(plain[5])]
    return np.stack([*(with_values(s, shape) for s in spectra), *plain, *exact]).astype(dtype)


def scaled(y):
    """In float64, with a norm near one, and the unit of that."""
    unit = np.abs(y).max((1, 2), keepdims=True).astype(float) * np.sqrt(y[0].size)
    unit[unit == 0] = 1
    return y / unit, unit


def soft(y, tau):
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    return u * np.maximum(s - tau, 0)[:, None] @ vt


@both_types
@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (5, 3), (3, 17), (32, 32), (70, 19)])
def test_the_factors_are_orthonormal_and_give_the_matrix(route, shape, dtype):
    y, bound = hard_cases(shape, dtype), 40 * np.finfo(dtype).eps
    (u, s, v), (y, unit) = map(np.float64, route(svd)(y)), scaled(y)
    s = s / unit[:, 0]
    assert_allclose(s, np.linalg.svd(y, compute_uv=False), atol=bound, rtol=0)
    assert_allclose(u * s[:, None] @ v.mT, y, atol=bound, rtol=0)
    for side in u, v:
        assert_allclose(side.mT @ side - np.eye(min(shape)), 0, atol=bound)


@both_types
@pytest.mark.parametrize("count", [1, 19])
def test_thresholding_matches_and_a_bad_member_spoils_no_other(route, count, dtype):
    y = hard_cases((13, 6), dtype)[-count:]
    (tame, unit), fn = scaled(y), route(each)
    for share in 0, 0.05, 2:
        tau = (share * unit[:, 0, 0]).astype(dtype)
        good = np.array(fn(y, tau)[0])
        assert_allclose(good / unit, soft(tame, share), atol=20 * np.finfo(dtype).eps, rtol=0)
    tau = (0.05 * unit[:, 0, 0]).astype(dtype)
    good = np.array(fn(y, tau)[0])
    for value, level in (np.nan, 1), (-np.inf, 1), (1, -1), (1, np.nan):
        bad, levels = y.copy(), tau.copy()
        bad[0, -1, -1], levels[0] = value, level
        found = np.array(fn(bad, levels)[0])
        assert np.isnan(found[0]).all()
        assert_array_equal(found[1:], good[1:])


@both_types
@pytest.mark.parametrize("shape", [(21, 9, 7), (2, 64, 50)])
@pytest.mark.parametrize("start", [0.0, np.nan, "skewed", "near"])
def test_sweeps_converge_from_any_start_and_tell_their_error(route, shape, start, dtype):
    y, tau = gaussian(1, shape, dtype), np.full(shape[0], shape[2] ** 0.5, dtype)
    if start == "near":
        v = np.linalg.svd(y + 0.01 * gaussian(2, shape))[2].mT
    else:
        v = gaussian(2, (shape[0], shape[2], shape[2]))
        v = v if start == "skewed" else np.full_like(v, start)
    v, fn, expected = v.astype(dtype), route(each), soft(np.float64(y), tau[0])
    rounding = 30 * np.finfo(dtype).eps * np.linalg.norm(y, axis=(1, 2))
    for _ in range(12):
        x, _, v, told = fn(y, tau, v)
        off = np.linalg.norm(x - expected, axis=(1, 2))
        assert (off <= 3 * told + rounding).all()
        if (told < rounding / 10).all():
            break
    assert (off < rounding).all()


def test_an_empty_batch_gives_empty_results(route):
    assert [a.shape for a in route(svd)(np.ones((0, 4, 3)))] == [(0, 4, 3), (0, 3), (0, 3, 3)]
