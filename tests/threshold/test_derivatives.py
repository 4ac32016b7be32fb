"""Derivatives of the dense operators, against finite differences of NumPy's SVD."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt import hard_threshold, nuclear_norm, soft_threshold
from tests.spectra import SHAPES, SPECTRA, TAU, gaussian, matrix, reference, slope, with_values

METHODS = ["svd", "newton"]
DTYPES = [np.float64, np.complex128]


def operator(hard, method="auto"):
    return functools.partial(hard_threshold if hard else soft_threshold, method=method)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize(("hard", "method"), [(False, "svd"), (False, "newton"), (True, "auto")])
@pytest.mark.long_except("False-svd-tall-float64", "True-auto-wide-complex128")
@pytest.mark.sweep_except(
    "False-svd-tall-float64",
    "True-auto-wide-complex128",
    "False-svd-wide-complex128",
    "False-svd-square-float64",
    "False-newton-tall-complex128",
    "False-newton-wide-float64",
    "True-auto-square-float64",
)
def test_both_modes_match_finite_differences(hard, method, shape, dtype):
    fn, (e, c) = operator(hard, method), gaussian(5, (2, *shape), dtype)

    @jax.jit
    def derivatives(y):
        return jax.jvp(fn, (y, TAU), (e, 0.7))[1], jax.vjp(fn, y, TAU)[1](c)

    for name in SPECTRA:
        y = matrix(name, shape, dtype)
        in_y = slope(lambda t, y=y: reference(y + t * e, TAU, hard))
        in_tau = slope(lambda t, y=y: reference(y, TAU + t, hard))
        forward, (y_bar, tau_bar) = derivatives(y)
        assert_allclose(forward, in_y + 0.7 * in_tau, atol=1e-8, err_msg=name)
        assert_allclose(np.sum(y_bar * e).real, np.sum(c * in_y).real, atol=1e-7, err_msg=name)
        assert_allclose(tau_bar, np.sum(c * in_tau).real, atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("hard", "shape", "dtype"),
    [
        (False, SHAPES["tall"], np.float64),
        (False, SHAPES["wide"], np.complex128),
        (True, SHAPES["square"], np.float64),
    ],
)
@pytest.mark.long
def test_second_derivatives_are_right_at_ties(hard, shape, dtype):
    e, f, c = gaussian(6, (3, *shape), dtype)

    def along(fn, y, s, t):
        return (c * fn(y + s * e + t * f, TAU + 0.3 * s - 0.6 * t)).sum().real

    ours = functools.partial(along, operator(hard))
    hessians = jax.jit(
        lambda y: [outer(jax.grad(ours, 1), 2)(y, 0.0, 0.0) for outer in (jax.jacfwd, jax.grad)]
    )
    theirs = functools.partial(along, functools.partial(reference, hard=hard))
    for name in SPECTRA:
        y = matrix(name, shape, dtype)
        expected = slope(lambda s, y=y: slope(lambda t: theirs(y, s, t)))
        assert_allclose(hessians(y), expected, atol=1e-6, err_msg=name)


@pytest.mark.long
def test_the_third_derivative_is_right_at_a_tie():
    y, (e, c) = matrix("blurred ties", (7, 5)), gaussian(7, (2, 7, 5))
    third = jax.jit(
        jax.jacfwd(jax.jacfwd(jax.grad(lambda t: (c * soft_threshold(y + t * e, TAU)).sum())))
    )

    def value(t):
        return (c * reference(y + t * e, TAU)).sum()

    h = 3e-3
    expected = slope(lambda r: slope(lambda s: slope(lambda t: value(r + s + t), h), h), h)
    assert_allclose(third(0.0), expected, rtol=1e-4)


@pytest.mark.parametrize(("hard", "method"), [(False, "svd"), (False, "newton"), (True, "auto")])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.long_except("jacrev-False-svd")
def test_the_float32_jacobian_does_not_depend_on_the_scale(mode, hard, method):
    jacobian = jax.jit(mode(operator(hard, method), (0, 1)))
    for name in SPECTRA:
        y = matrix(name, (7, 5), np.float32)
        expected = jacobian(y, np.float32(TAU))
        for scale in np.float32([1e-33, 1e-30, 1e-20, 1e20, 1e30]):
            for a, b in zip(jacobian(y * scale, scale), expected, strict=True):
                assert a.dtype == np.float32
                assert_allclose(a, b, atol=1e-5, equal_nan=False, err_msg=f"{name} {scale}")


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.long_except("False")
def test_a_component_at_the_kink_counts_as_dropped(hard):
    y = np.diag([3.0, 1.0, 1.0])
    in_y, in_tau = jax.jit(jax.jacrev(operator(hard), (0, 1)))(y, 1.0)
    assert_allclose(in_y[1:, 1:, 1:, 1:], 0, atol=1e-14)
    assert_allclose(in_tau, np.diag([0 if hard else -1.0, 0, 0]), atol=1e-14)


def test_the_jacobian_stays_a_contraction_when_rounding_decides_the_kink():
    jacobian = jax.jit(jax.jacrev(soft_threshold))
    for seed in range(20):
        y = with_values([3.0, TAU, TAU, TAU, 0.2], (7, 5), seed=seed)
        j = np.reshape(jacobian(y, TAU), (35, 35))
        assert_allclose(j, j.T, atol=1e-7)
        values = np.linalg.eigvalsh(j)
        assert -1e-7 < values[0] and values[-1] < 1 + 1e-7


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.long_except("False")
def test_the_extreme_thresholds_give_the_identity_and_zero(hard):
    jacobian = jax.jit(jax.jacrev(operator(hard)))
    for name in SPECTRA:
        y = matrix(name, (7, 5))
        assert_allclose(jacobian(y, 0.0).reshape(35, 35), np.eye(35), atol=1e-9, err_msg=name)
        assert_allclose(jacobian(y, np.inf), 0, err_msg=name)


@pytest.mark.long
def test_a_threshold_of_zero_keeps_the_mixed_derivative():
    y, (e, c) = matrix("blurred ties", (7, 5)), gaussian(8, (2, 7, 5))
    mixed = jax.jacfwd(jax.grad(lambda t, tau: (c * soft_threshold(y + t * e, tau)).sum(), 1))
    expected = slope(lambda s: slope(lambda t: (c * reference(y + s * e, t)).sum()))
    assert_allclose(jax.jit(mixed)(0.0, 0.0), expected, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long_except("svd")
def test_a_bad_member_spoils_only_its_own_gradient(method):
    y = np.stack([matrix(name, (7, 5)) for name in ("blurred ties", "distinct", "distinct")])
    c, tau = gaussian(9, y.shape), np.ones(3)
    gradient = jax.jit(jax.grad(lambda *a: (c * soft_threshold(*a, method=method)).sum(), (0, 1)))
    clean = gradient(y, tau)
    y[1, 0, 0], tau[2] = np.inf, -1
    for found, expected in zip(gradient(y, tau), clean, strict=True):
        assert np.array_equal(found[0], expected[0])
        assert np.isnan(found[1]).any() and np.isnan(found[2]).any()


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.long_except("float32")
def test_derivatives_keep_their_type_under_strict_promotion(dtype):
    y = matrix("blurred ties", (7, 5), dtype)

    def loss(y, tau):
        x = soft_threshold(y, tau) + hard_threshold(y, tau, method="newton")
        return x.real.sum() + nuclear_norm(y)

    with jax.numpy_dtype_promotion("strict"):
        in_y, in_tau = jax.eval_shape(jax.grad(loss, (0, 1)), y, np.float32(1))
    assert (in_y.dtype, in_tau.dtype) == (dtype, np.float32)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.long_except("tall-float64", "wide-complex128")
def test_the_gradient_of_the_nuclear_norm_is_the_smallest_subgradient(shape, dtype):
    gradient = jax.jit(jax.grad(nuclear_norm))
    for name in SPECTRA:
        y = matrix(name, shape, dtype)
        u, s, vh = np.linalg.svd(y, full_matrices=False)
        for scale in (1e-200, 1, 1e200):
            assert_allclose(
                gradient(y * scale).conj(), u * (s > 1e-9) @ vh, atol=1e-12, err_msg=name
            )


@pytest.mark.long
def test_the_hessian_of_the_nuclear_norm_is_right_at_ties():
    e, f = gaussian(10, (2, 7, 5))
    hessian = jax.jit(jax.hessian(nuclear_norm))
    for name in ("exact ties", "blurred ties", "all kept"):
        y = matrix(name, (7, 5))
        expected = slope(lambda s, y=y: slope(lambda t: np.linalg.norm(y + s * e + t * f, "nuc")))
        assert_allclose(jnp.einsum("ijkl,ij,kl", hessian(y), e, f), expected, atol=1e-6)
    assert_allclose(hessian(np.zeros((7, 5))), 0)
