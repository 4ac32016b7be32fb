"""The parts of an unknown, each of which is judged on its own scale.

A part is a leaf with at most two axes, or one matrix of a leaf that is a stack.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide

MEAN_SHARE = (
    0.05  # So much of a large mean counts toward a size. It must not hide the rest's error.
)


def _axes(a: Array) -> tuple[int, ...]:
    return tuple(range(-min(a.ndim, 2), 0))


def part_mean(a: Array) -> Array:
    """The mean of each part of a leaf, in a shape that broadcasts against the leaf."""
    return jnp.mean(a, _axes(a), keepdims=True)


def part_rms(a: Array) -> Array:
    """The root mean square of each part of a leaf, likewise, at any scale."""
    size = jnp.abs(a)
    top = jnp.max(size, _axes(a), keepdims=True)
    return top * jnp.sqrt(part_mean(jnp.square(divide(size, top))))


def part_spread(a: Array) -> Array:
    """`part_rms` without most of the mean."""
    return jnp.maximum(part_rms(a - part_mean(a)), MEAN_SHARE * part_rms(a))


def tree_rms(tree: Any) -> Any:
    """For each leaf, the root mean square of the whole tree."""
    leaves = jax.tree.leaves(tree)
    flat = jnp.concatenate([jnp.abs(a).ravel() for a in leaves])
    rms = part_rms(flat)[0]
    return jax.tree.map(lambda _: rms, tree)


def part_size(a: Array) -> int:
    """The number of entries in each part of a leaf."""
    return math.prod(a.shape[-2:])


def all_parts(flags: Any) -> Array:
    """Whether every one of a tree of flags is true."""
    return functools.reduce(jnp.logical_and, map(jnp.all, jax.tree.leaves(flags)), jnp.array(True))


def largest_part(sizes: Any) -> Any:
    """The largest of a tree of sizes, and zero."""
    zero: Any = 0
    return functools.reduce(jnp.maximum, map(jnp.max, jax.tree.leaves(sizes)), zero)


def masked_parts(flags: Any, tree: Any) -> Any:
    """`tree`, with zeros in the parts that are not flagged."""
    return jax.tree.map(lambda flag, a: jnp.where(flag, a, 0), flags, tree)
