"""What a solver returns."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxsvt._base.checks import concrete
from jaxsvt._base.lowrank import LowRank, with_columns
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import Tree
from jaxsvt._solvers.engine.capacity import resized
from jaxsvt._solvers.engine.offsets import Offsets
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.engine.status import ADVICE, Status
from jaxsvt._threshold.subspace import Capacity


@functools.partial(jit, static_argnames="capacity")
def _widened(x: LowRank, state: State, capacity: Capacity) -> tuple[LowRank, State]:
    model, _ = state.beside()
    return with_columns(x, min(capacity.limit + sum(model.sides), *x.shape)), resized(
        state, capacity
    )


class Solution(Tree):
    """The result of a solver.

    Attributes:
        x: The completed matrix, offsets included. It is zero if the input was bad.
        steps: Steps taken in this call.
        residual: `‖b - A(x)‖ / ‖b‖`.
        status: A `Status` code.
        state: The method's last state. Pass it, or the whole solution, as `init` to resume.
        outliers: From `rpca`, its sparse part. Otherwise None.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> jaxsvt.solve(problem, 2.0)
        Solution(CONVERGED, rank 1, ... steps, residual ...)
    """

    x: LowRank
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]
    state: State
    outliers: Array | None = None
    _widest: Capacity | None = None  # That of a trace, if this solve ended at a smaller one.

    def _leaves(self) -> dict[str, Any]:
        """As a pytree it has the shapes of a traced solution, so it can seed a loop's carry."""
        leaves = dict(vars(self))
        if capacity := leaves.pop("_widest"):
            leaves["x"], leaves["state"] = _widened(self.x, self.state, capacity)
        names = "x", "steps", "residual", "status", "state", "outliers"
        return {name: leaves[name] for name in names}

    @property
    def offsets(self) -> Offsets:
        """`(mean, a, c)`, of shapes `()`, `(m,)` and `(n,)`. What was not fitted is zero."""
        rows, cols = (jnp.zeros_like(side[..., 0]) for side in (self.x.u, self.x.v))
        mean = jnp.zeros_like(self.residual, rows.dtype)
        return self.state.beside()[1] or Offsets(mean, rows, cols)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        def details() -> str:
            residual = concrete(self.residual)
            text = f"rank {self.x.rank}, {self.steps} steps"
            return text + ("" if residual is None else f", residual {residual:.2e}")

        return described(self, details)


def described(result: Any, details: Callable[[], str], advice: dict[Status, str] = ADVICE) -> str:
    """A result's `repr`: its status with `details`, or a count for a batch, and what to do."""
    name = type(result).__name__
    status = concrete(result.status) if isinstance(result.status, Array | np.ndarray) else None
    if status is None:
        return f"{name}(x={result.x}, status={result.status})"
    codes, counts = np.unique(status, return_counts=True)
    found = [Status(code) for code in codes]
    if status.ndim:
        text = ", ".join(f"{n} {code.name}" for code, n in zip(found, counts, strict=True))
    else:
        text = f"{found[0].name}, {details()}"
    return f"{name}({text})" + "".join(f"\n{c.name}: {advice[c]}" for c in found if c in advice)
