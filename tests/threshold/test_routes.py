"""The fast routes of `method="auto"`, on spectra chosen to break them."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt import hard_threshold, map_singular_values, soft_threshold
from jaxsvt._threshold import gram, leading
from tests.spectra import gaussian, slope, with_values

BATCHES_SELECT = pytest.mark.xfail(
    jax.__version__ == "0.10.0",
    reason="This JAX's batching rule for `select` loses an explicit sharding.",
    strict=True,
)


def exact(y, tau, hard=False, most=None):
    u, s, vh = np.linalg.svd(np.asarray(y) * np.float64(1), full_matrices=False)
    keep = (s > np.asarray(tau)[..., None]) & (np.arange(s.shape[-1]) < (most or np.inf))
    return u * np.where(keep, s if hard else s - np.asarray(tau)[..., None], 0)[..., None, :] @ vh


def error(found, expected, y):
    difference, size = (
        np.linalg.norm(a * np.float64(1), axis=(-2, -1)) for a in (found - expected, y)
    )
    return np.max(difference / np.where(size > 0, size, 1))


def hard_spectra(n):
    """Each with a threshold that lies in a gap."""
    cluster = np.linspace(1.5, 0.5, n - 1) + 0.25 / n
    yield np.linspace(2, 0.1, n), 1.0123
    yield np.logspace(0, -7, n), 1.1e-5
    yield np.logspace(0, -7, n), 0.0
    yield np.r_[3, 2, np.zeros(n - 2)], 1e-4
    yield np.zeros(n), 1.0
    for mean in 10, 50, 300, 3e3, 3e4:
        yield np.r_[mean, cluster], 1.0
    for scale in 1e-25, 1e25:
        yield scale * np.r_[3, cluster], scale


@pytest.mark.parametrize(
    ("shape", "dtype", "hard", "bound"),
    [
        ((5000, 24), np.float32, False, 1e-4),
        ((5000, 24), np.float32, True, 1e-4),
        ((120, 160), np.complex64, False, 1e-4),
        ((140, 140), np.float64, False, 2e-13),
    ],
)
@pytest.mark.long_except("shape0-float32-False-0.0001")
def test_one_matrix_is_accurate_whatever_its_spectrum(shape, dtype, hard, bound):
    for values, tau in hard_spectra(min(shape)):
        y = with_values(values, shape, dtype)
        found = (hard_threshold if hard else soft_threshold)(y, tau)
        assert found.dtype == dtype
        assert error(np.asarray(found), exact(y, tau, hard), y) < bound, (values[0], tau)


@pytest.mark.parametrize("shape", [(64, 8), (7, 40), (24, 20)])
def test_each_member_of_a_batch_is_accurate_and_a_bad_one_stays_apart(shape):
    cases = [*hard_spectra(min(shape))] * 25
    y = np.stack([with_values(v, shape, np.float32, i) for i, (v, _) in enumerate(cases)])
    tau = np.float32([tau for _, tau in cases])
    expected = exact(y, tau)
    y[0, 0, 0], tau[1] = np.inf, -1
    found = np.asarray(jax.jit(jax.vmap(soft_threshold))(y, tau))
    assert np.isnan(found[:2]).all()
    assert error(found[2:], expected[2:], y[2:]) < 1e-4


@pytest.mark.parametrize("repeats", [60, 2048])
def test_rounding_errors_that_add_up_are_noticed(repeats):
    rows = np.random.default_rng(0).integers(180, 215, (80, 2, 4))
    y = np.float32(np.repeat(rows, repeats, 1))
    for tau in np.array([1.5, 3, 8]) * repeats**0.5:
        assert error(soft_threshold(y, tau), exact(y, tau), y) < 1e-4


def test_many_thresholds_share_one_decomposition():
    y, taus = gaussian(1, (200, 100)), np.arange(5.0, 9)
    path = jax.jit(jax.vmap(soft_threshold, (None, 0)))
    assert " while(" not in path.lower(y, taus).compile().as_text()
    assert_allclose(path(y, taus), [exact(y, tau) for tau in taus], atol=1e-12)


def test_a_batch_of_unknown_size_exports():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 6, 5"), np.float64)
    exported, y = jax.export.export(jax.jit(soft_threshold))(shape, 1.0), gaussian(1, (3, 6, 5))
    assert_allclose(exported.call(y, 1.0), exact(y, 1.0), atol=1e-12)


@pytest.mark.parametrize(("shape", "most"), [((6, 5), None), ((6, 5), 2), ((256, 256), 4)])
@pytest.mark.parametrize("manual", [pytest.param(False, marks=BATCHES_SELECT), True])
@pytest.mark.long
def test_gradients_trace_on_a_batch_that_is_split(shape, most, manual):
    mesh = jax.sharding.AbstractMesh((2,), ("x",), (jax.sharding.AxisType.Explicit,))
    y = jax.ShapeDtypeStruct((4, *shape), float, sharding=jax.NamedSharding(mesh, jax.P("x")))

    def both(y, tau):
        mapped = map_singular_values(y, lambda s: jax.nn.relu(s - tau))
        return soft_threshold(y, tau, max_rank=most) + mapped

    with jax.sharding.use_abstract_mesh(mesh):
        specs = dict(in_specs=(jax.P("x"), jax.P()), out_specs=jax.P("x"))
        fn = jax.shard_map(both, **specs) if manual else both
        slopes = jax.jit(jax.grad(lambda *a: fn(*a).sum(), (0, 1))).trace(y, 1.0).out_info
    assert [a.shape for a in slopes] == [y.shape, ()] and slopes[0].sharding.spec[0] == "x"


@pytest.mark.long
def test_the_gradient_with_max_rank_does_not_depend_on_the_scale():
    y, c = with_values(0.7 ** np.arange(256), (256, 256), np.float32), gaussian(1, (256, 256), "f")
    pull = jax.jit(lambda y, c: jax.vjp(lambda y: soft_threshold(y, 0, max_rank=4), y)[1](c)[0])
    for size in np.float32([1e-12, 1e12]):
        assert_allclose(pull(y * size, c / size) * size, pull(y, c), atol=1e-4)


@pytest.fixture
def without_the_exact_routes(monkeypatch):
    def spoiled(route):
        return lambda *a: jax.tree.map(lambda b: np.nan * b, route(*a))

    monkeypatch.setattr(gram, "by_svd", spoiled(gram.by_svd))
    monkeypatch.setattr(leading, "by_gram", spoiled(gram.by_gram))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.long
def test_ordinary_data_stay_on_the_fast_routes(without_the_exact_routes):
    y = 1 + gaussian(1, (256, 64, 8), np.float32)
    assert error(soft_threshold(y, 7.0), exact(y, 7.0), y) < 1e-5
    y = 0.1 * gaussian(2, (400, 400), np.float32) + with_values(
        [90, 60, 30], (400, 400), np.float32
    )
    assert error(hard_threshold(y, 10.0), exact(y, 10.0, hard=True), y) < 1e-5
    assert error(soft_threshold(y, 5.0, max_rank=6), exact(y, 5.0), y) < 1e-4
    assert np.isnan(soft_threshold(y, 1e-3)).all()


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.long
def test_max_rank_is_accurate_whatever_the_spectrum(hard):
    n, flat = 300, np.linspace(1, 0.9, 300)
    for values, tau in [
        (0.5 ** np.arange(n), 1e-5),
        (1 / np.arange(1, n + 1), 0.0),
        (flat, 0.1),
        (flat, 0.9985),
        (np.r_[50, 40, flat[2:]], 0.5),
        (np.r_[1.15, np.ones(n - 1)], 1.05),
        (np.r_[1e4, 5, 4, 3, flat[4:]], 2.0),
        (np.r_[3, 2, np.zeros(n - 2)], 0.0),
        (np.zeros(n), 0.0),
        (1e25 * 0.8 ** np.arange(n), 1e20),
    ]:
        y = with_values(values, (n, 340), np.float32)
        found = (hard_threshold if hard else soft_threshold)(y, tau, max_rank=6)
        assert error(np.asarray(found), exact(y, tau, hard, 6), y) < 1e-3, (values[:3], tau)


@pytest.mark.parametrize("method", ["auto", "svd"])
def test_max_rank_keeps_the_largest_in_a_batch(method):
    y = gaussian(3, (300, 12, 5), np.float32)
    found = soft_threshold(y, 0.5, max_rank=2, method=method)
    assert error(found, exact(y, 0.5, most=2), y) < 1e-4


@pytest.mark.parametrize(
    ("shape", "dtype", "hard", "most"),
    [
        ((4200, 5), np.complex128, False, None),
        ((130, 130), np.float64, True, None),
        ((9, 6), np.float64, False, 2),
        ((280, 260), np.complex128, False, 4),
        ((260, 280), np.float64, True, 2),
    ],
)
@pytest.mark.long
def test_derivatives_match_finite_differences_on_each_route(shape, dtype, hard, most):
    fn = functools.partial(hard_threshold if hard else soft_threshold, max_rank=most)
    e, c = gaussian(4, (2, *shape), dtype) / max(shape) ** 0.5
    both = jax.jit(lambda y: (jax.jvp(fn, (y, 1.0), (e, 0.7))[1], jax.vjp(fn, y, 1.0)[1](c)))
    rest = min(shape) - 3
    for tail in np.zeros(rest), 0.7 ** np.arange(1, rest + 1), np.linspace(0.9, 0.8, rest):
        y = with_values(np.r_[3, 3, 2, tail], shape, dtype)
        in_y = slope(lambda t, y=y: exact(y + t * e, 1.0, hard, most))
        in_tau = slope(lambda t, y=y: exact(y, 1.0 + t, hard, most))
        forward, (y_bar, tau_bar) = both(y)
        assert_allclose(forward, in_y + 0.7 * in_tau, atol=1e-8)
        assert_allclose(np.sum(y_bar * e).real, np.sum(c * in_y).real, atol=1e-7)
        assert_allclose(tau_bar, np.sum(c * in_tau).real, atol=1e-8)


@pytest.mark.parametrize("shape", [(300, 64, 8), (70, 24, 20), (1, 3000, 30)])
@pytest.mark.long
def test_float32_gradients_hold_under_a_large_mean(shape):
    y = np.stack(
        [
            with_values(np.r_[60, 0.85 ** np.arange(shape[2] - 1)], shape[1:], seed=i)
            for i in range(shape[0])
        ]
    )
    c = gaussian(5, shape)
    for tau in 0.78, 0.01:
        found = jax.grad(lambda y, t=tau: (np.float32(c) * soft_threshold(y, t)).sum())(
            np.float32(y)
        )
        expected = slope(lambda t, tau=tau: exact(y + t * c, tau), 1e-7)
        assert error(found, expected, expected) < 5e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(max_rank=0), "at least 1"),
        (dict(max_rank=1.5), "integer"),
        (dict(max_rank=1, method="newton"), "newton"),
    ],
)
def test_a_bad_max_rank_is_named(options, message):
    with pytest.raises(ValueError, match=f"`max_rank`.*{message}"):
        soft_threshold(np.eye(3), 1.0, **options)
