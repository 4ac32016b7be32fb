"""Let `vmap` run the solvers over a batch that is split along an explicit mesh axis.

JAX can give a value such a batch axis only if its type names the mesh, and a constant's does not.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax.sharding import PartitionSpec

from jaxsvt._base.tangents import F
from jaxsvt._problems import Problem

T = TypeVar("T")


def on_its_mesh(run: F) -> F:
    """Under `jit`, make `run(algorithm, problem, ...)` create its arrays on the problem's mesh."""

    @functools.wraps(run)
    def wrapped(algorithm: Any, problem: Problem, *args: Any, **kwargs: Any) -> Any:
        mesh = jax.typeof(problem.b).sharding.mesh
        unset = mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty
        if unset and isinstance(jax.device_put(0), jax.core.Tracer):
            with jax.sharding.use_abstract_mesh(mesh):
                return run(algorithm, problem, *args, **kwargs)
        return run(algorithm, problem, *args, **kwargs)

    return cast(F, wrapped)


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with the scalar constants in `start` put on the current mesh."""

    def placed(a: Any) -> Any:
        return jax.sharding.reshard(a, PartitionSpec()) if jax.typeof(a).sharding.mesh.empty else a

    if jax.sharding.get_abstract_mesh().explicit_axes:
        start = jax.tree.map(placed, start)
    return lax.while_loop(unfinished, step, start)
