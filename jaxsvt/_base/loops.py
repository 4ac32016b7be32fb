"""Loops that also run on a mesh, where the type of a value says how it is split.

A loop's carry must keep its type. A constant that starts one is not yet on the mesh, and inside
`shard_map` is the same on every device, so it is first given the type of the data beside it.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import PartitionSpec

from jaxsvt._base.programs import on_explicit_mesh, staging

T = TypeVar("T")


def varying(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which any leaf may differ."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = (jax.typeof(a) for a in jax.tree.leaves(tree) if isinstance(a, jax.core.Tracer))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def alike(tree: T, beside: Any = ()) -> T:
    """Inside `shard_map`, let all leaves vary over each axis that any does, or any `beside`."""
    if not (axes := varying((tree, beside))):
        return tree

    def varied(a: Any) -> Any:
        return lax.pcast(a, tuple(sorted(axes - varying(a), key=str)), to="varying")

    return jax.tree.map(varied, tree)


def on_mesh_of(array: Any, tracing: bool = False) -> AbstractContextManager[Any]:
    """While staging or `tracing`, make new arrays on the mesh of this one, if it has explicit axes.

    `vmap` can give a value such a batch axis only if its type names the mesh.
    """
    if not isinstance(array, jax.Array) or not jax.typeof(array).sharding.mesh.explicit_axes:
        return nullcontext()
    return on_explicit_mesh(array) if tracing or staging() else nullcontext()


def placed(tree: T) -> T:
    """Under a mesh with explicit axes, put on it the leaves whose types name none."""

    def one(a: Any) -> Any:
        return jax.sharding.reshard(a, PartitionSpec()) if jax.typeof(a).sharding.mesh.empty else a

    return jax.tree.map(one, tree) if jax.sharding.get_abstract_mesh().explicit_axes else tree


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. Some leaf of `start` must come from the data."""
    return lax.while_loop(unfinished, lambda carry: alike(step(carry), carry), alike(placed(start)))
