"""`map_singular_values`, against NumPy's SVD and its finite differences."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt import map_singular_values, soft_threshold
from tests.spectra import SHAPES, SPECTRA, gaussian, matrix, slope, with_values

# Each is odd in its own value and even in the others, so that differences are sharp at zero too.
FUNCTIONS = {
    "elementwise": lambda xp, s, p: xp.tanh(p * s) + 0.01 * s**3,
    "coupled": lambda xp, s, p: s * xp.exp(-p * s**2 / (1 + xp.sum(s**2))),
    "with a kink": lambda xp, s, p: xp.maximum(s - p, 0),
}


def mapped(y, fn):
    u, s, vh = np.linalg.svd(y, full_matrices=False)
    return u * fn(s) @ vh


def pair(name):
    fn = FUNCTIONS[name]
    return (
        lambda y, p: map_singular_values(y, lambda s: fn(jnp, s, p)),
        lambda y, p: mapped(y, lambda s: fn(np, s, p)),
    )


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [
        ("elementwise", "square", np.complex128),
        ("elementwise", "wide", np.float64),
        ("coupled", "tall", np.complex128),
        ("coupled", "square", np.float64),
        ("with a kink", "wide", np.complex128),
    ],
)
@pytest.mark.long_except("coupled-square-float64", "with a kink-wide-complex128")
def test_values_and_both_modes_at_ties_zeros_and_a_wide_spread(name, shape, dtype):
    (ours, theirs), shape = pair(name), SHAPES[shape]
    e, c = gaussian(1, (2, *shape), dtype)

    @jax.jit
    def derivatives(y):
        return *jax.jvp(ours, (y, 0.8), (e, 0.7)), *jax.vjp(ours, y, 0.8)[1](c)

    spread = [[30.0, 1.0, 1e-4, 1e-8, 1e-13], [2 + 1e-5, 2 + 1e-7, 2.0, 1e-6, 1e-6 - 1e-12]]
    cases = [matrix(name, shape, dtype) for name in SPECTRA]
    for y in cases + [with_values(values, shape, dtype) for values in spread]:
        value, forward, y_bar, p_bar = derivatives(y)
        in_y = slope(lambda t, y=y: theirs(y + t * e, 0.8), 2e-4)
        in_p = slope(lambda t, y=y: theirs(y, 0.8 + t), 2e-4)
        assert_allclose(value, theirs(y, 0.8), atol=1e-12)
        assert_allclose(forward, in_y + 0.7 * in_p, atol=1e-8)
        assert_allclose(np.sum(y_bar * e).real, np.sum(c * in_y).real, atol=1e-7)
        assert_allclose(p_bar, np.sum(c * in_p).real, atol=1e-8)


@pytest.mark.long
def test_a_parameter_alone_is_differentiated_in_a_batch():
    y, weights = gaussian(2, (3, 2, 6, 4)), np.array([0.1, 0.3, 0.5, 0.9])
    c = gaussian(3, y.shape)

    def loss(weights):
        return (c * map_singular_values(y, lambda s: jnp.maximum(s - weights, 0))).sum()

    u, s, vh = np.linalg.svd(y, full_matrices=False)
    expected = -np.einsum("abik,abij,abkj,abk->k", u, c, vh, s > weights)
    assert_allclose(jax.grad(loss)(weights), expected, atol=1e-12)
    assert_allclose(jax.jacfwd(loss)(weights), expected, atol=1e-12)
    assert_allclose(jax.vmap(loss)(np.stack([weights, 0 * weights]))[1], (c * y).sum())


@pytest.mark.parametrize(("shape", "dtype"), [("tall", np.complex128), ("square", np.float64)])
@pytest.mark.long
def test_second_derivatives_are_right_at_distinct_values(shape, dtype):
    y, (e, f, c) = matrix("distinct", SHAPES[shape], dtype), gaussian(4, (3, *SHAPES[shape]), dtype)
    ours, theirs = (
        lambda s, t, fn=fn: (c * fn(y + s * e + t * f, 0.8 + 0.3 * s - 0.6 * t)).sum().real
        for fn in pair("coupled")
    )
    expected = slope(lambda s: slope(lambda t: theirs(s, t)))
    for outer in jax.jacfwd, jax.grad:
        assert_allclose(jax.jit(outer(jax.grad(ours), 1))(0.0, 0.0), expected, atol=1e-6)


def test_a_gradient_can_be_differentiated_in_what_comes_after_the_operator():
    y, (e, c) = matrix("exact ties", (7, 5)), gaussian(5, (2, 7, 5))
    ours, theirs = pair("coupled")

    def penalty(c):
        return (e * jax.grad(lambda y: (c * ours(y, 0.8)).sum())(y)).sum()

    assert_allclose(jax.jit(jax.grad(penalty))(c), slope(lambda t: theirs(y + t * e, 0.8)), 0, 1e-8)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 2e-3), (np.float64, 1e-9)])
@pytest.mark.long
def test_ties_are_right_for_a_function_that_loses_digits_inside(dtype, bound):
    sizes, e = np.geomspace(0.003, 0.1, 60), gaussian(1, (8, 8), dtype)
    y = np.stack([with_values(np.full(8, size), (8, 8), dtype, i) for i, size in enumerate(sizes)])
    rough, fine = (
        jax.grad(lambda y, fn=fn: (e * map_singular_values(y, fn)).sum())(y)
        for fn in (lambda s: jnp.log(1 + s), jnp.log1p)
    )
    assert_allclose(rough, fine, atol=bound)


def test_a_kink_between_two_close_values_is_not_blurred_in_float32():
    y = np.diag(np.float32([3, 1.0003, 0.9999]))
    e = np.float32([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    _, found = jax.jvp(lambda y: map_singular_values(y, lambda s: jax.nn.relu(s - 1)), (y,), (e,))
    assert found.dtype == np.float32
    assert_allclose(found, 0.75 * e, atol=1e-3)


@pytest.mark.parametrize(
    "fn",
    [
        lambda s, p: jnp.sqrt(p * s),
        lambda s, p: jnp.maximum(s - p * s**-0.5, 0),
        lambda s, p: p + s * jnp.arange(5),
    ],
    ids=["infinite slope", "Schatten", "not alike and not zero"],
)
def test_where_there_is_no_derivative_the_result_is_finite(fn):
    c = gaussian(6, (7, 5))
    loss = jax.jit(
        jax.grad(lambda y, p: (c * map_singular_values(y, lambda s: fn(s, p))).sum(), (0, 1))
    )
    for name in SPECTRA:
        chex.assert_tree_all_finite(loss(matrix(name, (7, 5)), 0.5))


@pytest.mark.long
def test_it_shares_the_derivative_of_soft_thresholding():
    y = matrix("blurred ties", (7, 5))
    found = jax.jacrev(lambda y: map_singular_values(y, lambda s: jax.nn.relu(s - 1)))(y)
    assert_allclose(found, jax.jacrev(soft_threshold)(y, 1.0), atol=1e-13)


def test_a_fresh_function_does_not_compile_again(compiled):
    y = jnp.asarray(gaussian(7, (4, 3)))
    first, second = jnp.ones(3), 2 * jnp.ones(3)
    map_singular_values(y, lambda s: s * first)
    compiled.clear()
    found = map_singular_values(y, lambda s: s * second)
    assert not compiled
    assert_allclose(found, 2 * y, atol=1e-13)


def test_a_member_that_is_not_finite_spoils_only_itself():
    y, c = gaussian(8, (2, 2, 7, 5))
    y[1, 0, 0] = np.inf

    def loss(p, y):
        x = map_singular_values(y, lambda s: p * jnp.ones_like(s))
        return (c * x)[0].sum(), x

    found, x = jax.jit(jax.grad(loss, has_aux=True))(2.0, y)
    assert np.isnan(x[1]).all()
    assert_allclose(found, (c[0] * mapped(y[0], np.ones_like)).sum())


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (
            jnp.sum,
            r"one number for each singular value, of shape \(3,\), but it returns shape \(\)",
        ),
        (lambda s: s[:2], r"returns shape \(2,\)"),
        (jnp.diag, r"returns shape \(3, 3\)"),
        (lambda s: 1j * s, "real numbers"),
        (lambda s: (s, s), "one array"),
        (lambda s: None, "one array"),
        (2.0, "must be a function"),
    ],
)
def test_a_function_of_the_wrong_kind_is_named(fn, message):
    with pytest.raises(ValueError, match=f"`fn`.*{message}"):
        map_singular_values(np.ones((4, 3)), fn)
