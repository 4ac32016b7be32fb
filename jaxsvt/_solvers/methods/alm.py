"""The augmented Lagrangian method, as Cai and Osher use it for completion.

Eliminating their `E` leaves `X ← D_{δ/μ}(X + δ A*(r + y/μ))` and `y ← y + μ r`. With `δ = 1` that
is their iteration, and with `δ = 1/‖A‖²` it serves every linear problem.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.checks import optional
from jaxsvt._base.lowrank import Whole
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress
from jaxsvt._base.tree import select, static
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.kkt import constrained
from jaxsvt._solvers.derivatives.recovery import fits_every_scale
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, check_problem, initial_state
from jaxsvt._solvers.engine.backtracking import Backtracking, CurvatureTest
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State, steppable
from jaxsvt._solvers.steps.precision import polished
from jaxsvt._solvers.steps.proximal import first_step_size, optimality, proximal_step
from jaxsvt._threshold import probe

# The multiplier's step adds to the curvature, so a step size that proves long never grows again.
_BACKTRACKING = Backtracking(if_rejected=1.0, if_long=0.7, by_excess=True)
_TEST = CurvatureTest(reject_above=2.0, long_above=1.1, short_below=0.0)
S = TypeVar("S", bound="ALMState")
_FIRST_STEP = 0.8  # A margin on the usual first step size, for the same reason.


class ALMState(State):
    """Besides what every state holds: the multiplier `y`, the penalty `mu` and the step `delta`."""

    y: Array
    mu: Array
    delta: Array
    guarded: bool = static()  # Whether `delta` starts long and is cut when it proves too long.

    @property
    def like_b(self) -> Array:
        return self.y


def start(problem: Problem, mu: Array | None, blank: State) -> ALMState:
    scales = blank.scales
    top, search = probe(problem.adjoint(problem.b), blank.search)
    guarded, delta = mu is None, divide(1, scales.lipschitz)
    if mu is None:
        mu = 1 / jnp.where(top > 0, top, 1)
        delta = jnp.maximum(_FIRST_STEP * first_step_size(problem, scales), delta)
    shared = vars(blank.replace(search=search))
    return ALMState(**shared, y=jnp.zeros_like(problem.b), mu=mu, delta=delta, guarded=guarded)


def _resume(fresh: ALMState, earlier: ALMState, same: Array) -> ALMState:
    return earlier.replace(
        mu=fresh.mu, delta=select(same & fresh.guarded, earlier.delta, fresh.delta)
    )


def advance(state: S, problem: Problem) -> tuple[S, Array]:
    """One step, and how far it moved `x`."""
    scales, mu, delta = state.scales, state.mu, state.delta
    before = problem.b - problem.apply(state.x)
    push = before + state.y / mu
    step = proximal_step(problem, scales, state.x, push, delta, delta / mu, state.search)
    residual = scales.relative(scales.norm(step.residual))
    error, floor = optimality(step, delta, 1 / mu, scales)
    new = state.replace(
        x=step.x,
        search=step.search,
        y=state.y + mu * step.residual,
        residual=residual,
        error=lax.stop_gradient(jnp.maximum(residual, error - floor)),
    )
    if not state.guarded:
        return new, step.length
    safe = divide(1, scales.lipschitz)
    curvature_ratio = delta * jnp.square(divide(scales.norm(step.residual - before), step.length))
    test = _TEST(curvature_ratio, delta, safe)
    if not isinstance(state.x, Whole):  # A step from a user's array is always taken.
        new = select(test.rejected, state.replace(error=jnp.ones_like(error)), new)
    return new.replace(delta=_BACKTRACKING.adjust(delta, test, safe, delta)), step.length


@jit
def alm_step(state: ALMState, problem: Problem) -> ALMState:
    """Threshold at `delta / mu`, then move the multiplier along the residual.

    Args:
        state: From `alm_init` or an earlier step.
        problem: The one that the state was made for.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.alm_init(problem, mu=0.5)
        >>> while state.error > 1e-4:
        ...     state = jaxsvt.alm_step(state, problem)
        >>> [round(float(s), 2) for s in state.x.s]
        [3.0, 1.0]
    """
    state = steppable(state, ALMState, problem)
    problem = problem.shaped_like(state.like_b)
    return advance(state, problem)[0]


def _derivative(answer: Answer, state: ALMState, problem: Problem, _: Any, tol: Array) -> Answer:
    return constrained(answer, state, problem, tol, y=state.y, tau=jnp.ones_like(tol))


_ALM = Algorithm(start, Loop(alm_step), _resume, _derivative).confirming(fits_every_scale)


def _mu(problem: Problem, mu: ArrayLike | None) -> Array | None:
    check_problem(problem)
    return optional(mu, "mu", problem.dtype, positive=True)


def alm_init(
    problem: Problem,
    *,
    mu: ArrayLike | None = None,
    max_rank: int | None = None,
    method: str = "auto",
) -> ALMState:
    """The state before the first `alm_step`. The arguments are those of `alm`.

    Returns:
        A state with `x`, `residual`, `error` and `status`, and with `mu`, `delta` and the
        multiplier `y`. Change one with `state.replace(name=value)`.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.alm_init(problem, mu=0.5)
        >>> float(state.mu)
        0.5
    """
    return initial_state(_ALM, problem, _mu(problem, mu), max_rank, method)


def alm(
    problem: Problem,
    *,
    mu: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Minimise `‖X‖_*` subject to `A(X) = b`, by the augmented Lagrangian method.

    The keywords from `max_steps` on are those of `solve`.

    Args:
        problem: From `masked`, `entries` or `linear`.
        mu: The penalty on the residual. It changes the speed, not the answer. If given, this is
            the paper's iteration, with threshold `1 / mu`. If not, it follows the data's scale,
            and the steps are as long as proves safe.
        tol: Converged means feasible and optimal to this share. By default 2e-5 in float32 and
            1e-7 in float64.

    Returns:
        A `Solution`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> values = jnp.outer(jnp.arange(1.0, 6), jnp.arange(1.0, 6)).at[1, 2].set(jnp.nan)
        >>> round(float(jaxsvt.alm(jaxsvt.masked(values)).x.at(1, 2)), 2)
        6.0
    """
    options = _mu(problem, mu)
    algorithm = _ALM
    if tol is None:
        algorithm = polished(algorithm, problem) if mu is None else algorithm
        tol = 1e-7 if problem.real_dtype == jnp.float64 else 2e-5
    return run(
        algorithm,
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
