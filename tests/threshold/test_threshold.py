"""The dense operators, against NumPy's SVD."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt import hard_threshold, nuclear_norm, soft_threshold, uses_native_kernels
from tests.spectra import SHAPES, SPECTRA, TAU, gaussian, matrix, reference, with_values

METHODS = ["svd", "newton"]


def operators(method):
    return jax.jit(
        lambda y, tau: [f(y, tau, method=method) for f in (soft_threshold, hard_threshold)]
    )


def every_spectrum(shape, dtype=np.float64):
    return np.stack([matrix(name, shape, dtype) for name in SPECTRA])


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long_except("svd-tall-float64", "svd-wide-complex128", "newton-wide-float64")
def test_every_spectrum_at_every_threshold(method, shape, dtype):
    y, both = every_spectrum(shape, dtype), operators(method)
    for tau in (0.0, 1e-9, TAU, 2.5, 100.0, np.inf):
        for hard, found in enumerate(both(y, tau)):
            assert found.dtype == dtype
            assert_allclose(found, reference(y, tau, hard), atol=1e-12, err_msg=f"{tau} {hard}")


@pytest.mark.parametrize("method", METHODS)
def test_float32_is_accurate_at_every_scale(method):
    y, both = every_spectrum((7, 5), np.float32), operators(method)
    for scale in np.float32([1e-30, 1e-20, 1, 1e20, 1e30]):
        for hard, found in enumerate(both(y * scale, scale)):
            assert_allclose(found / scale, reference(y, TAU, hard), atol=5e-6)
        assert_allclose(nuclear_norm(y * scale) / scale, np.linalg.svdvals(y).sum(1), rtol=2e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_singular_value_at_the_threshold(method):
    both = operators(method)
    for offset in (0, 1e-15, 1e-12, -1e-12, 1e-9, 1e-6, -1e-6):
        y = with_values([3.0, TAU + offset, TAU, 0.2], (7, 5))
        assert_allclose(both(y, TAU)[0], reference(y, TAU), atol=1e-13)
    y = np.eye(7, 5) * [3.0, 2.0, 1.0, 1.0, 0.5]
    assert_allclose(both(y, 1.0)[1], np.where(y > 1, y, 0), atol=1e-13)


def test_newton_is_within_1e_9_of_the_svd_on_the_three_kinds_of_its_paper():
    n = 150
    cases = [
        (gaussian(1, (n, n)), n**0.5 / 2),
        (gaussian(2, (2 * n, n)), (2 * n) ** 0.5 / 2),
        (gaussian(3, (n, 135)) @ gaussian(4, (135, n)), n / 2),
        (with_values(np.logspace(0, -14, n), (n, n)), 1e-8),
    ]
    fn = jax.jit(lambda y, tau: soft_threshold(y, tau, method="newton"))
    for y, tau in cases:
        expected = reference(y, tau)
        assert np.linalg.norm(fn(y, tau) - expected) < 1e-9 * np.linalg.norm(expected)


def test_newton_takes_no_decomposition():
    text = str(jax.make_jaxpr(lambda y: soft_threshold(y, 1.0, method="newton"))(np.ones((7, 5))))
    assert not any(f" {name}[" in text for name in ("svd", "eigh", "qr", "lu"))


@pytest.mark.parametrize(
    ("shape", "small"), [((2000, 3, 2), True), ((20, 8, 8), True), ((2, 40, 40), False)]
)
def test_auto_chooses_by_shape_and_loses_no_accuracy(shape, small):
    y = gaussian(1, shape, np.float32) * np.logspace(0, -4, shape[-1], dtype=np.float32)
    tau = np.logspace(1, -6, len(y), dtype=np.float32)
    text, native = jax.jit(soft_threshold).lower(y, tau).as_text(), small and uses_native_kernels()
    assert ("jaxsvt_svd" in text) == native != ("gesdd" in text)
    error = soft_threshold(y, tau) - reference(y, tau[:, None])
    assert (np.linalg.norm(error, axis=(1, 2)) < 2e-6 * np.linalg.norm(y, axis=(1, 2))).all()


def test_matrices_and_thresholds_broadcast():
    y, tau = gaussian(1, (3, 7, 5)), np.array([[0.5], [2.0]])
    assert_allclose(soft_threshold(y, tau), [reference(y, 0.5), reference(y, 2.0)], atol=1e-12)
    assert soft_threshold(np.zeros((0, 7, 5)), 1.0).shape == (0, 7, 5)


@pytest.mark.parametrize("method", METHODS)
def test_a_single_row_shrinks_as_a_vector(method):
    assert_allclose(soft_threshold([[3, 4]], 2.5, method=method), [[1.5, 2.0]])


@pytest.mark.parametrize(
    ("given", "computed"),
    [(bool, np.float64), (np.float16, np.float32), (jnp.bfloat16, np.float32)],
)
def test_other_types_are_computed_in_a_suitable_one(given, computed):
    found = soft_threshold(np.eye(2).astype(given), 0.25)
    assert found.dtype == computed
    assert_allclose(found, 0.75 * np.eye(2))


@pytest.mark.parametrize(
    ("y", "tau", "method", "message"),
    [
        ([1.0, 2.0], 1.0, "auto", "`y`.*2-D"),
        (np.ones((0, 3)), 1.0, "auto", "`y`.*empty"),
        ([[1.0, np.inf]], 1.0, "auto", r"`y` must be finite.*\(0, 1\)"),
        ([[1.0, np.nan]], 1.0, "newton", "`y` must be finite"),
        ([["a"]], 1.0, "auto", "`y` must hold numbers"),
        ([[1.0]], -1.0, "auto", "`tau`.*negative"),
        ([[1.0]], np.nan, "auto", "`tau`.*NaN"),
        ([[1.0]], 1j, "auto", "`tau` is complex"),
        (np.ones((3, 2, 2)), np.ones(2), "auto", "`tau` has shape"),
        ([[1.0]], 1.0, "qr", "`method`"),
    ],
)
def test_bad_input_is_named(y, tau, method, message):
    for fn in (soft_threshold, hard_threshold):
        with pytest.raises(ValueError, match=message):
            fn(y, tau, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_under_a_trace_bad_input_gives_nan_for_its_member_only(method):
    y, tau = gaussian(1, (4, 7, 5)), np.array([1.0, 1.0, 1.0, -1.0])
    y[1, 0, 0], y[2, 3, 3] = np.inf, np.nan
    for hard, found in enumerate(operators(method)(y, tau)):
        assert_allclose(found[0], reference(y[0], 1.0, hard), atol=1e-12)
        assert np.isnan(found[1:]).all()
    assert np.isnan(jax.jit(nuclear_norm)(y)).tolist() == [False, True, True, False]
