"""Let `vmap` run the solvers over a batch that is split along an explicit mesh axis.

JAX can give a value such a batch axis only if its type names the mesh, and a constant's does not.
"""

import functools
from typing import Any, cast

import jax

from jaxsvt._base.programs import F, staging
from jaxsvt._problems import Problem


def on_its_mesh(run: F) -> F:
    """Under `jit`, make `run(algorithm, problem, ...)` create its arrays on the problem's mesh."""

    @functools.wraps(run)
    def wrapped(algorithm: Any, problem: Problem, *args: Any, **kwargs: Any) -> Any:
        mesh = jax.typeof(problem.b).sharding.mesh
        unset = mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty
        if unset and staging():
            with jax.sharding.use_abstract_mesh(mesh):
                return run(algorithm, problem, *args, **kwargs)
        return run(algorithm, problem, *args, **kwargs)

    return cast(F, wrapped)
