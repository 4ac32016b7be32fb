"""Random tests of what the solvers assume of a user's function. They can refute, but not prove."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import eps, random_probe
from jaxsvt._base.loops import alike

_DIGITS = 0.3  # A miss counts if it shows within this share of the digits.
_SIZES = 0.01, 0.3, 1.0, 5.0  # Of the trial points, as multiples of the data's.

Function = Callable[[Array], Array]


def _is_negligible(miss: Array, beside: Array) -> Array:
    """A point at which the function is not finite says nothing."""
    usable = jnp.isfinite(miss) & jnp.isfinite(beside)
    largest = jnp.max(jnp.where(usable, jnp.abs(beside), 0))
    return ~jnp.any(usable & (miss > eps(miss.dtype) ** _DIGITS * largest))


def _everywhere(test: Callable[[Array, Array], Array], like: Array, size: Array) -> Array:
    """Whether `test(point, direction)` holds at random points of each size."""

    def one(trial: tuple[Array, Array]) -> Array:
        point, direction = alike([random_probe(like, 2 * trial[0] + k) for k in (0, 1)], like)
        return test(trial[1] * size * point, size * direction)

    trials = jnp.arange(len(_SIZES), dtype=jnp.uint32), jnp.array(_SIZES, size.dtype)
    return lax.map(one, trials).all()


def is_elementwise(fn: Function, like: Array, size: Array) -> Array:
    """Whether each result depends only on the entry in its place: the Jacobian is diagonal."""

    def test(point: Array, direction: Array) -> Array:
        along, diagonal = (
            jax.jvp(fn, (point,), (d,))[1] for d in (direction, jnp.ones_like(point))
        )
        return _is_negligible(jnp.abs(along - diagonal * direction), along)

    return _everywhere(test, like, size)


def is_convex(fn: Function, like: Array, size: Array) -> Array:
    """Whether each result's slope along a line rises."""

    def test(point: Array, direction: Array) -> Array:
        before, after = (jax.jvp(fn, (point + t * direction,), (direction,))[1] for t in (0, 1))
        return _is_negligible(before - after, jnp.abs(before) + jnp.abs(after))

    return _everywhere(test, like, size)
