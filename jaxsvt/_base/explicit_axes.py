"""Run code that knows nothing of sharding on arrays whose types say how they are split."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AxisType, PartitionSpec

from jaxsvt._base.programs import F, on_explicit_mesh, staging

T = TypeVar("T")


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
