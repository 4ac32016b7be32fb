"""Threshold one matrix, with derivatives, by the route that suits its shape and its batch."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import dagger, matmul, unit_of
from jaxsvt._base.lapack import eigh, suits_jacobi, svd, thresholded
from jaxsvt._base.svd_derivative import scaled_factors
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._native import uses_native_kernels
from jaxsvt._threshold.gram import by_gram, by_svd
from jaxsvt._threshold.leading import by_power, is_worthwhile, leading_by_svd
from jaxsvt._threshold.newton import newton
from jaxsvt._threshold.rule import spectral
from jaxsvt._threshold.spectrum import Spectrum, Threshold
from jaxsvt._threshold.stacks import stacked

METHODS = ("auto", "svd", "newton")


def check_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, but it is {method!r}.")
    return method


def _smooth(y: Array, rule: Threshold) -> Array:
    """The same matrix, with derivatives of every order that are right at ties."""
    known = u, sigma, v = svd(y)
    shift = 0 * rule.tau if rule.hard else rule.tau
    factors, unit = scaled_factors(y, shift, known, rule.keeps(sigma))
    x = matmul(factors[0], dagger(factors[1])) * unit.astype(y.dtype)
    # At τ = 0 the operator is the identity, also along singular values that are zero.
    identity = (rule.tau == 0) & (sigma[-1] == 0) & (rule.most is None)
    slope = matmul(u * (sigma > 0).astype(u.dtype), dagger(v))
    return jnp.where(identity, y - slope * jnp.where(identity, shift, 0).astype(y.dtype), x)


def _is_native(y: Array) -> bool:
    return suits_jacobi(y) and uses_native_kernels()


def _spectrum(y: Array, rule: Threshold, method: str) -> Spectrum:
    if method != "auto" or _is_native(y):
        return Spectrum.exact(y)
    # JAX cannot map the conjugate gradients of a partial spectrum over an explicit mesh axis.
    if is_worthwhile(y.shape, rule.most) and not jax.typeof(y).sharding.mesh.explicit_axes:
        sigma, v = stacked(by_power, leading_by_svd, y, rule)
    else:
        sigma, v = stacked(by_gram, by_svd, y, rule)
    return Spectrum.from_right(lax.stop_gradient(y), sigma, v)


def _decomposed(y: Array, rule: Threshold, method: str) -> Array:
    known = _spectrum(y, rule, method)
    known = known.replace(sigma=jnp.where(rule.tau >= 0, known.sigma, jnp.nan))
    return spectral(_smooth, y, rule, known)


def _by_products(y: Array, rule: Threshold) -> Array:
    good = rule.tau >= 0
    x = newton(y, jnp.where(good, rule.tau, 1), rule.hard).matrix
    return jnp.where(good, x, jnp.nan)


def threshold(y: Array, rule: Threshold, method: str) -> Array:
    """Input that is not finite, or a negative `tau`, gives NaN and a NaN derivative."""
    if y.shape[0] < y.shape[1]:
        return dagger(threshold(dagger(y), rule, method))

    def decomposed(y: Array, rule: Threshold) -> Array:
        return _decomposed(y, rule, method)

    def value(y: Array, rule: Threshold) -> Array:
        if method == "newton":
            return _by_products(y, rule)
        if rule.is_plain and _is_native(y):
            return thresholded(y, rule.tau)[0]
        return decomposed(y, rule)

    return (decomposed if method == "svd" else differentiate_as(decomposed)(value))(y, rule)


def positive_part(y: Array) -> Array:
    """The nearest Hermitian positive semidefinite matrix to a square one, with derivatives.

    Shifted until they are all positive, the eigenvalues are singular values. So this is soft
    thresholding at the shift, and has its derivative rule.
    """
    y = (y + dagger(y)) / 2
    values, vectors = eigh(y)
    shift = unit_of(values)
    known = Spectrum(vectors, values + shift, vectors, True)
    shifted = y + shift * jnp.eye(len(y), dtype=y.dtype)
    return spectral(_smooth, shifted, Threshold(shift, False, None), known)
