"""Thresholding by a full SVD."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import unit_of
from jaxsvt._base.lapack import Svd
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._threshold.derivative import Pair, carry_by_factors, kept_factors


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
    """The kept components of `y`, lowered by `shift`. `known` is `svd(y)`."""
    return _value(y, shift, known, keep)
