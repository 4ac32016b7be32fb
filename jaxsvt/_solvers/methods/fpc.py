"""Fixed-point continuation (Ma, Goldfarb and Chen): `X ← D_δμ(X + δ A*(r))`, with `μ` falling."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.checks import optional, parameter
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress
from jaxsvt._base.tree import select
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import newton_error, penalised
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, check_problem, initial_state
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import steppable
from jaxsvt._solvers.steps.continuation import (
    resume_stage,
)
from jaxsvt._solvers.steps.debias import debiased
from jaxsvt._solvers.steps.fixed_point import FPCOptions, FPCState, advance, start
from jaxsvt._solvers.steps.precision import is_recovered, is_sharp

_RECOVERED = 16  # The misfit of a matrix that is recovered, in eps times the norm of the data.
# The relative error of an answer that counts as converged, or this multiple of a looser `tol`.
_LARGEST_ERROR, _ERROR_PER_TOL = 4e-3, 300


def _resume(fresh: FPCState, earlier: FPCState, same: Array) -> FPCState:
    delta = fresh.delta if fresh.momentum is None else earlier.delta
    same &= jnp.isclose(fresh.mu_final, earlier.mu_final, 8 * eps(delta.dtype), 0)
    momentum, stagnation = select(
        same, (earlier.momentum, earlier.stagnation), (fresh.momentum, fresh.stagnation)
    )
    own: dict[str, Any] = dict(delta=delta, xtol=fresh.xtol, gtol=fresh.gtol)
    return resume_stage(fresh, earlier).replace(momentum=momentum, stagnation=stagnation, **own)


@jit
def fpc_step(state: FPCState, problem: Problem) -> FPCState:
    """Move along the residual and threshold at `delta * mu`; lower `mu` when its stage is done.

    Args:
        state: From `fpc_init` or an earlier step.
        problem: The one that the state was made for.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.fpc_init(problem, 2.0, delta=1.0, continuation=False)
        >>> jaxsvt.fpc_step(state, problem).x.s.round(3).tolist()
        [1.0, 0.0]
    """
    state = steppable(state, FPCState, problem)
    return advance(state, problem)[0]


def _trusted(state: FPCState, problem: Problem, tol: Array) -> Array:
    misfit = state.residual * state.scales.size
    sharp = is_sharp(state, problem)
    if problem.real_dtype == jnp.float32:
        # On an ill-conditioned problem, steps vanish in rounding while the minimum is still far.
        error = newton_error(state, problem, state.mu_final, tol)
        sharp &= error <= jnp.maximum(_LARGEST_ERROR, _ERROR_PER_TOL * tol)
        sharp &= state.is_resolved(problem)
    return sharp | is_recovered(state, problem, misfit, _RECOVERED)


def _derivative(
    answer: Answer, state: FPCState, problem: Problem, options: FPCOptions, tol: Array
) -> Answer:
    return penalised(answer, state, problem, options.mu, tol)


_PLAIN = Algorithm(start, Loop(fpc_step), _resume, _derivative, trusted=_trusted)
_ACCELERATED = _PLAIN.looping(patience=4)


def _options(
    problem: Problem,
    mu: ArrayLike,
    delta: ArrayLike | None,
    xtol: ArrayLike | None,
    gtol: ArrayLike | None,
    continuation: bool,
) -> FPCOptions:
    check_problem(problem)
    dtype = problem.dtype
    return FPCOptions(
        parameter(mu, "mu", dtype, beside=problem.b),
        optional(delta, "delta", dtype, positive=True),
        optional(xtol, "xtol", dtype),
        optional(gtol, "gtol", dtype),
        bool(continuation),
    )


def fpc_init(
    problem: Problem,
    mu: ArrayLike,
    *,
    delta: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    gtol: ArrayLike | None = None,
    continuation: bool = True,
    max_rank: int | None = None,
    method: str = "auto",
) -> FPCState:
    """The state before the first `fpc_step`. The arguments are those of `fpc`.

    Returns:
        A state with `x`, `residual`, `error` and `status`, and with the penalty `mu`, `mu_final`
        and `delta`. Change one with `state.replace(name=value)`.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.fpc_init(problem, 2.0, delta=1.0, continuation=False)
        >>> float(state.mu_final)
        2.0
    """
    options = _options(problem, mu, delta, xtol, gtol, continuation)
    return initial_state(_PLAIN, problem, options, max_rank, method)


def fpc(
    problem: Problem,
    mu: ArrayLike,
    *,
    debias: bool = False,
    delta: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    gtol: ArrayLike | None = None,
    continuation: bool = True,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Minimise `mu‖X‖_* + ½‖A(X) - b‖²` by fixed-point continuation.

    The keywords from `max_steps` on are those of `solve`.

    Args:
        problem: From `masked`, `entries` or `linear`.
        mu: The final penalty.
        debias: Afterwards keep the singular vectors and refit `s >= 0` by least squares.
        delta: The step size, below `2 / ‖A‖²`. If given, this is the paper's iteration, which
            divides `mu` by four at each stage. If not, it adds momentum, and backtracks.
        xtol: End a stage when `‖ΔX‖ <= xtol ‖X‖`.
        gtol: End a stage when `‖U Vᴴ - A*(r)/mu‖₂ - 1 < gtol`. If both are given both must hold.
            A stage ends after 500 steps in any case, and `tol` alone judges the last one.
        continuation: False starts at the final penalty.
        tol: As in `solve`. By default 3e-6 in float32 and 1e-8 in float64.

    Returns:
        A `Solution`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> problem = jaxsvt.masked(jnp.diag(jnp.array([3.0, 1.0])))
        >>> [float(jaxsvt.fpc(problem, 2.0, debias=d).x.s[0].round(3)) for d in (False, True)]
        [1.0, 3.0]
    """
    options = _options(problem, mu, delta, xtol, gtol, continuation)
    if tol is None:
        tol = 1e-8 if problem.real_dtype == jnp.float64 else 3e-6
    chosen = _ACCELERATED if delta is None else _PLAIN
    solution = run(
        chosen,
        problem,
        options,
        tol=tol,
        max_steps=max_steps,
        max_rank=max_rank,
        init=init,
        grad=grad,
        progress=progress,
        method=method,
    )
    return debiased(solution, problem) if debias else solution
