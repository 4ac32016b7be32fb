"""How a solve ended, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an array of these codes, one per batch member.

    Examples:
        >>> import jaxsvt
        >>> solution = jaxsvt.solve(jaxsvt.masked([[1.0, 2.0], [2.0, 4.0]]), 0.1)
        >>> jaxsvt.Status(int(solution.status)).name
        'CONVERGED'
    """

    RUNNING = -1  # Only of a state in a loop of your own, which decides when it has converged.
    CONVERGED = 0
    MAX_STEPS = 1
    RANK_LIMIT = 2
    DIVERGED = 3
    BAD_INPUT = 4
    PRECISION_LIMIT = 5
    FITTED = 6
    INFEASIBLE = 7
    UNBOUNDED = 8
    UNDETERMINED = 9


ADVICE = {
    Status.UNDETERMINED: (
        "The data are fitted, but other matrices of this rank fit them too. Give the rank that you "
        "expect as `max_rank`, or use `alm` or `solve`."
    ),
    Status.MAX_STEPS: (
        "Raise `max_steps`, or repeat the call with `init=solution`. If it has stalled, loosen "
        "`tol`, use float64, or leave `delta` to the solver."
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
    Status.UNBOUNDED: (
        "The model has no minimum: it falls without bound. Add a constraint or a stronger penalty."
    ),
    Status.DIVERGED: (
        "The iteration blew up, or `loss` gave NaN. Lower any step size `delta`, or leave it out."
    ),
    Status.BAD_INPUT: (
        "An observed value is not finite, nothing is observed, a position is repeated or out of "
        "range, or a weight or parameter is negative. "
        "Call outside `jit` and `vmap` for an error that names the cause."
    ),
    Status.PRECISION_LIMIT: (
        "The penalty is too small for the precision of the data, or for so few of them. Subtract "
        "their mean, raise any `mu`, or use float64."
    ),
}
