"""What a solver keeps between steps, and what it returns."""

import enum

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxsvt._base.checks import concrete
from jaxsvt._base.lowrank import Factored, LowRank
from jaxsvt._base.tree import Tree
from jaxsvt._problems import Scales
from jaxsvt._threshold import Search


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


_ADVICE = {
    Status.MAX_STEPS: (
        "Raise `max_steps`, or resume with `init=solution`. If it has stalled, loosen `tol`, use "
        "float64, or leave `delta` to the solver."
    ),
    Status.RANK_LIMIT: (
        "A component above the threshold was cut off. Raise `max_rank`, or the penalty."
    ),
    Status.DIVERGED: "The iteration blew up. Lower the step size `delta`, or leave it out.",
    Status.BAD_INPUT: (
        "An observed value is not finite, nothing is observed, or a weight or parameter is "
        "negative. Call outside `jit` and `vmap` for an error that names the cause."
    ),
}


class State(Tree):
    """What the state of every method holds. Change a field with `state.replace(name=value)`.

    Attributes:
        x: The iterate: a `LowRank`, or under `method="newton"` plain factors with `.dense()`.
        search: The subspace that warm-starts the next thresholding. `search.cut` is true if the
            last one had to drop a component above the threshold.
        scales: Sizes of the data and the operator.
        residual: `‖b - A(x)‖ / ‖b‖`.
        error: The method's measure of convergence, which a solver compares with `tol`.
    """

    x: Factored
    search: Search
    scales: Scales
    residual: Array
    error: Array


class Solution(Tree):
    """The result of a solver.

    Attributes:
        x: The completed matrix. It is zero if the input was bad.
        steps: Steps taken in this call.
        residual: `‖b - A(x)‖ / ‖b‖`.
        status: A `Status` code.
        state: The method's last state. Pass it, or the whole solution, as `init` to resume.
    """

    x: LowRank
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]
    state: State

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        status = concrete(self.status) if isinstance(self.status, Array | np.ndarray) else None
        if status is None:
            return f"Solution(x={self.x}, status={self.status})"
        codes, counts = np.unique(status, return_counts=True)
        found = [Status(code) for code in codes]
        if status.ndim:
            text = ", ".join(f"{n} {code.name}" for code, n in zip(found, counts, strict=True))
        else:
            residual = concrete(self.residual)
            text = f"{found[0].name}, rank {self.x.rank}, {self.steps} steps"
            text += "" if residual is None else f", residual {residual:.2e}"
        advice = "".join(f"\n{code.name}: {_ADVICE[code]}" for code in found if code in _ADVICE)
        return f"Solution({text}){advice}"
