"""What a solver returns."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxsvt._base.checks import concrete
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import Tree
from jaxsvt._solvers.engine.offsets import Offsets
from jaxsvt._solvers.engine.rooms import move, with_columns
from jaxsvt._solvers.engine.state import State
from jaxsvt._threshold.subspace import Room


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an array of these codes, one per batch member.

    Example:
        >>> import jaxsvt
        >>> solution = jaxsvt.solve(jaxsvt.masked([[1.0, 2.0], [2.0, 4.0]]), 0.1)
        >>> jaxsvt.Status(int(solution.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    RANK_LIMIT = 2
    DIVERGED = 3
    BAD_INPUT = 4
    PRECISION_LIMIT = 5
    FITTED = 6
    INFEASIBLE = 7


ADVICE = {
    Status.MAX_STEPS: (
        "Raise `max_steps`, or resume with `init=solution`. If it has stalled, loosen `tol`, use "
        "float64, or leave `delta` to the solver."
    ),
    Status.RANK_LIMIT: (
        "A component above the threshold was cut off. Raise `max_rank`, or the penalty."
    ),
    Status.FITTED: (
        "A rank that the data determine fits them to `tol`, but it is not the convex minimum. For "
        "recovery it is the better answer. For the minimum, give `tau`."
    ),
    Status.INFEASIBLE: (
        "The constraints contradict each other. Widen one, or replace an `equal` by a `fit`."
    ),
    Status.DIVERGED: (
        "The iteration blew up, or `loss` gave NaN. Lower any step size `delta`, or leave it out."
    ),
    Status.BAD_INPUT: (
        "An observed value is not finite, nothing is observed, or a weight or parameter is "
        "negative. Call outside `jit` and `vmap` for an error that names the cause."
    ),
    Status.PRECISION_LIMIT: (
        "The penalty is too small for the precision of the data. Subtract their mean, raise any "
        "`mu`, or use float64."
    ),
}


@functools.partial(jit, static_argnames="room")
def _widened(x: LowRank, state: State, room: Room) -> tuple[LowRank, State]:
    model, _ = state.beside()
    return with_columns(x, min(room.limit + sum(model.sides), *x.shape)), move(state, room)


class Solution(Tree):
    """The result of a solver.

    Attributes:
        x: The completed matrix, offsets included. It is zero if the input was bad.
        steps: Steps taken in this call.
        residual: `‖b - A(x)‖ / ‖b‖`.
        status: A `Status` code.
        state: The method's last state. Pass it, or the whole solution, as `init` to resume.
        outliers: From `rpca`, its sparse part. Otherwise None.
    """

    x: LowRank
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]
    state: State
    outliers: Array | None = None
    _widest: Room | None = None  # The room that a trace would have ended in, if this is narrower.

    def _leaves(self) -> dict[str, Any]:
        """As a pytree it has the shapes of a traced solution, so it can seed a loop's carry."""
        leaves = dict(vars(self))
        if room := leaves.pop("_widest"):
            leaves["x"], leaves["state"] = _widened(self.x, self.state, room)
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
