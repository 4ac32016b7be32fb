"""Reductions that compile to one kernel.

On a CPU, XLA makes three kernels of a reduction along more than 32 entries, and the time to compile
follows the number of kernels. It leaves whole a reduction that has several results.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SPLIT_ABOVE = 32
_SMALL = 2**12  # Larger arrays gain from the vectorised loops that the split allows.


def _is_small(a: Array, axis: int | None) -> bool:
    if not isinstance(size := math.prod(a.shape), int) or size > _SMALL or a.dtype.kind == "c":
        return False
    longest = max(a.shape, default=0) if axis is None else a.shape[axis]
    return longest > _SPLIT_ABOVE and not any(jax.typeof(a).sharding.spec)


def _twice(operation: Callable[[Array, Array], Array], a: Array, axis: int | None) -> Array:
    """Reduce two copies of `a` from zero. Both results are used, or XLA would drop one."""
    zero, axes = np.zeros((), a.dtype), range(a.ndim) if axis is None else [axis % a.ndim]
    both = lax.reduce((a, a), (zero, zero), lambda x, y: tuple(map(operation, x, y)), [*axes])
    return lax.max(*both)


_sum = jax.custom_jvp(functools.partial(_twice, lax.add), nondiff_argnums=(1,))
_sum.defjvp(lambda axis, a, change: (_sum(a[0], axis), jnp.sum(change[0], axis)))


def total(a: Array, axis: int | None = None) -> Array:
    """`jnp.sum` of floats."""
    return _sum(a, axis) if _is_small(a, axis) else jnp.sum(a, axis)


def count(flags: Array, axis: int | None = None) -> Array:
    """How many are true, as an int32."""
    ones = flags.astype(jnp.int32)
    return _twice(lax.add, ones, axis) if _is_small(ones, axis) else ones.sum(axis, jnp.int32)


def largest(a: Array) -> Array:
    """The largest of these numbers and zero. It has no derivative."""
    a = lax.stop_gradient(a)
    return _twice(lax.max, a, None) if _is_small(a, None) else jnp.max(a, initial=0)


def every(flags: Array) -> Array:
    return count(~flags) == 0 if _is_small(flags, None) else flags.all()
