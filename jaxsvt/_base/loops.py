"""Loops that also run on a mesh, where the type of a value says how it is split.

A loop's carry must keep its type. A constant that starts one is not yet on the mesh, and inside
`shard_map` is the same on every device, so it is first given the type of the data beside it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

T = TypeVar("T")


def alike(tree: T, beside: Any = ()) -> T:
    """Inside `shard_map`, let all leaves vary over each axis that any does, or any `beside`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    leaves = (a for a in jax.tree.leaves((tree, beside)) if isinstance(a, jax.core.Tracer))
    marks = (lax.full_like(a, False, bool, ()) for a in leaves)
    varying = functools.reduce(jnp.logical_or, marks, jnp.array(False))
    return jax.tree.map(lambda a: lax.select(varying, a, a), tree)


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. Some leaf of `start` must come from the data."""

    def placed(a: Any) -> Any:
        return jax.sharding.reshard(a, PartitionSpec()) if jax.typeof(a).sharding.mesh.empty else a

    if jax.sharding.get_abstract_mesh().explicit_axes:
        start = jax.tree.map(placed, start)
    return lax.while_loop(unfinished, lambda carry: alike(step(carry), carry), alike(start))
