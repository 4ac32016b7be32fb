"""Singular values and right vectors from `YᴴY`, wherever that is accurate enough to threshold by.

It takes a fraction of an SVD's time, but squares the spectrum: `σ²` is off by about `eps σ₁²`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import (
    dagger,
    divide,
    eps,
    matmul,
    norm,
    pseudorandom,
    tmatmul,
)
from jaxsvt._base.lapack import eigh, svd, svd_eps
from jaxsvt._base.loops import while_loop
from jaxsvt._threshold.spectrum import Spectrum, Threshold, cross

Right = tuple[Array, Array]  # The values, in any order, and their right vectors.
ACCURACY = 400  # What a fast route may be off by, in eps ‖y‖: 5e-5 in float32.
_SHORT = 128  # Up to so many rows, the bound on the error of a sum is sharp enough.
LEAST_SIZE = 2**14  # Entries. An SVD of fewer takes about a millisecond, and compiles sooner.


def by_svd(y: Array, _: Threshold | None = None) -> Right:
    return svd(y)[1:]


def _rounding(y: Array, sigma: Array, v: Array, tau: Array) -> Array:
    """The error of the Gram matrix and its eigenvalues, in `eps ‖σ²‖`.

    The errors of a sum of like terms add up. For long sums that bound is far too high on most data,
    so a few probes measure them, weighted as thresholding weighs them.
    """
    if len(y) <= _SHORT:
        return jnp.full_like(tau, 3 + len(y) / 16)
    floor = jnp.maximum(tau, sigma.min())
    weights = divide(floor, jnp.maximum(sigma, floor)).astype(y.dtype)[:, None]
    probes, squares = weights * pseudorandom(len(v), 4, y.dtype), jnp.square(sigma)
    found = dagger(tmatmul(matmul(y, matmul(v, probes)), y))
    missed = norm(found - matmul(v, squares.astype(y.dtype)[:, None] * probes))
    return jnp.maximum(divide(missed, eps(y.dtype) * norm(squares)), 2)


def _roots(squares: Array) -> Array:
    """A value that rounding has all but cancelled must not be far below the length of `y v`."""
    return jnp.sqrt(jnp.maximum(squares, eps(squares.dtype) / 16 * squares.max(-1, keepdims=True)))


def _error(sigma: Array, rule: Threshold, rounding_error: Array) -> Array:
    """About the most that thresholding is off by, in `eps ‖y‖`, for values of at most one."""
    squares, keep, precision = jnp.square(sigma), rule.keeps(sigma), eps(sigma.dtype)
    doubtful = jnp.abs(squares - jnp.square(rule.tau)) <= rounding_error * precision
    if rule.hard:
        error = jnp.where(doubtful.any(), jnp.inf, 0)
    else:
        # The result changes by at most 1/σ per change of the Gram matrix, for the least kept σ.
        least = jnp.min(jnp.where(keep | doubtful, sigma, jnp.inf))
        error = rounding_error * jnp.sqrt(jnp.sum(jnp.square(squares))) / least
    if rule.hard or rule.most is not None:
        # Across a jump, it changes by the jump over the gap.
        across = keep[:, None] & ~keep & (rule.hard | (sigma > rule.tau))
        jumps = jnp.where(across, rule(sigma)[:, None] / (squares[:, None] - squares), 0)
        error += rounding_error * jnp.minimum(norm(jumps), jumps.max() * norm(squares))
    return divide(error, jnp.sqrt(squares.sum()))


def _redone(y: Array, found: Right, wrong: Array) -> Right:
    """With the `wrong` members taken from their SVD, a few at a time."""
    group = -(-len(y) // 128)
    (order,) = jnp.nonzero(wrong, size=len(y) + group, fill_value=len(y))

    def redo(carry: tuple[Right, Array]) -> tuple[Right, Array]:
        index = lax.dynamic_slice_in_dim(order, carry[1], group)
        exact = by_svd(y.at[index].get(mode="clip"))
        found = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), carry[0], exact)
        return found, carry[1] + group

    count = jnp.sum(wrong, dtype=jnp.int32)
    return while_loop(lambda carry: carry[1] < count, redo, (found, jnp.int32(0)))[0]


def rough_spectrum(y: Array, tau: Array) -> tuple[Spectrum, Array]:
    """That of a `y` that is not wide, with no fallback, and about the largest error of soft
    thresholding by it. The squares of `y` must be in range.
    """
    squares, v = eigh(cross(y, y))
    sigma = _roots(squares)
    error = svd_eps(y.dtype) * _rounding(y, sigma, v, tau) * divide(norm(squares), tau)
    return Spectrum(None, sigma, v, False), error


def by_gram(y: Array, rule: Threshold) -> Right:
    """For a stack of matrices that are not wide, and a `rule` with a `tau` for each."""
    if y.size < LEAST_SIZE:
        return by_svd(y)
    gram = cross(y, y)
    largest = jnp.max(jnp.diagonal(gram, axis1=1, axis2=2).real, axis=1)
    usable = jnp.abs(jnp.log2(largest)) < jnp.finfo(y.dtype).maxexp / 2
    squares, v = eigh(jnp.where(usable[:, None, None], gram, 0))
    sigma = _roots(squares)
    top = jnp.where(usable, sigma.max(1), 1)
    scaled = sigma / top[:, None], rule.replace(tau=rule.tau / top)
    error = jax.vmap(_error)(*scaled, jax.vmap(_rounding)(y, sigma, v, rule.tau))
    wrong = ~(usable & (error <= ACCURACY))
    if len(y) == 1:
        return lax.cond(wrong[0], lambda: by_svd(y), lambda: (sigma, v))
    return lax.cond(wrong.any(), _redone, lambda _, found, __: found, y, (sigma, v), wrong)
