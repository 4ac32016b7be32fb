"""Let `vmap` run the solvers over a batch that is split along an explicit mesh axis."""

import functools
from typing import Any, cast

from jaxsvt._base.loops import on_mesh_of
from jaxsvt._base.programs import F
from jaxsvt._problems import Problem


def on_its_mesh(run: F) -> F:
    """Under `jit`, make `run(algorithm, problem, ...)` create its arrays on the problem's mesh."""

    @functools.wraps(run)
    def wrapped(algorithm: Any, problem: Problem, *args: Any, **kwargs: Any) -> Any:
        with on_mesh_of(problem.b):
            return run(algorithm, problem, *args, **kwargs)

    return cast(F, wrapped)
