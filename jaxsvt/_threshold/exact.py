"""Thresholding by a full SVD."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._linalg import dagger, differentiate_as, finite_or_zero, unit_of
from jaxsvt._lowrank import LowRank
from jaxsvt._threshold.derivative import Pair, carry_by_factors, kept_factors

Svd = tuple[Array, Array, Array]


def svd(y: Array) -> Svd:
    """A constant thin SVD `(u, σ, v)`. Input that is not finite gives NaN values, not a hang."""
    safe, finite = finite_or_zero(lax.stop_gradient(y))
    u, sigma, vh = jnp.linalg.svd(safe, full_matrices=False)
    return u, jnp.where(finite, sigma, jnp.nan), dagger(vh)


def scaled_factors(y: Array, shift: Array, known: Svd, keep: Array) -> tuple[Pair, Array]:
    """`kept_factors` of `y / unit`, and that unit, so that no scale overflows the derivative."""
    u, sigma, v = known
    unit = unit_of(sigma)
    # A shift above every singular value keeps nothing, but could overflow when scaled.
    shift = jnp.where(keep.any(), shift, 0)
    inverse = 1 / unit
    scaled = y * inverse.astype(y.dtype)
    return kept_factors(scaled, shift * inverse, (u, sigma * inverse, v), keep), unit


def _value(y: Array, shift: Array, known: Svd, keep: Array) -> LowRank:
    u, sigma, v = known
    return LowRank(u, jnp.where(keep, sigma - shift, 0 * sigma), v)


def _smooth(y: Array, shift: Array, known: Svd, keep: Array) -> LowRank:
    known = lax.stop_gradient(known)
    x = _value(y, lax.stop_gradient(shift), known, keep)
    return carry_by_factors(x, *scaled_factors(y, shift, known, keep))


@differentiate_as(_smooth)
def truncate(y: Array, shift: Array, known: Svd, keep: Array) -> LowRank:
    """The kept components of a real `y`, lowered by `shift`. `known` is `svd(y)`."""
    return _value(y, shift, known, keep)
