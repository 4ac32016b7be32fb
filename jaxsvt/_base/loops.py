"""Loops that also run on a mesh, where the type of a value says how it is split.

A loop's carry must keep its type. A constant that starts one is not yet on the mesh, and inside
`shard_map` is the same on every device, so it is first given the type of the data beside it.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax.sharding import AxisType, PartitionSpec

from jaxsvt._base.programs import F, on_explicit_mesh, staging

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


def explicit_mesh(types: Any) -> Any:
    """The mesh with explicit axes that one of these types names, or None."""
    return next((t.sharding.mesh for t in types if t.sharding.mesh.explicit_axes), None)


def on_mesh(mesh: Any, fn: Callable[..., T], args: Any, specs: Any) -> T:
    """Call `fn` with the mesh's axes of other types, on arguments that are split by `specs`."""
    with jax.sharding.use_abstract_mesh(mesh):
        return fn(*jax.sharding.reshard(args, specs))


def on_mesh_of_a_batch(tree: Any) -> AbstractContextManager[Any]:
    """`on_explicit_mesh`, if no leaf is seen to be split, so that only a batch of `vmap` can be."""
    arrays = [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)]
    split = any(any(jax.typeof(a).sharding.spec) for a in arrays)
    return on_explicit_mesh(arrays) if not split and staging() else nullcontext()


def with_automatic_axes(fn: F) -> F:
    """If an argument lies on explicit mesh axes, leave it to the compiler to split the work.

    A result is split like an argument of its shape, if there is one.
    """

    @functools.wraps(fn)
    def wrapped(*args: Any) -> Any:
        types = [jax.typeof(a) for a in jax.tree.leaves(args)]
        if (mesh := explicit_mesh(types)) is None:
            return fn(*args)
        splits = {t.shape: t.sharding.spec for t in types if any(t.sharding.spec)}
        if not splits and staging():  # It may be a split batch, which needs the mesh as it is.
            return on_mesh(mesh, fn, args, PartitionSpec())
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        found = on_mesh(automatic, fn, args, PartitionSpec())
        specs = jax.tree.map(lambda a: splits.get(a.shape, PartitionSpec()), found)
        return on_mesh(mesh, lambda found: found, (found,), (specs,))

    return cast(F, wrapped)
