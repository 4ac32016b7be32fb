"""Fixed-point continuation (Ma, Goldfarb and Chen): `X ← D_δμ(X + δ A*(r))`, with `μ` falling."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.checks import optional, parameter
from jaxsvt._base.lowrank import Product
from jaxsvt._base.operands import Sum
from jaxsvt._base.progress import Progress
from jaxsvt._base.tree import Tree, select, static
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import penalised
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, check_problem, initial_state
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.steps.continuation import (
    Penalised,
    first_stage,
    least_penalty,
    next_stage,
    overall,
    resume_stage,
)
from jaxsvt._solvers.steps.debias import debiased
from jaxsvt._solvers.steps.precision import Lull, is_recovered, is_sharp
from jaxsvt._solvers.steps.proximal import (
    Momentum,
    Step,
    accelerated_step,
    nesterov,
    optimality,
    proximal_step,
)
from jaxsvt._threshold import Search, probe
from jaxsvt._threshold.subspace import Room, decompose

STAGE_STEPS = 500
S = TypeVar("S", bound="FPCState")


class FPCState(Penalised):
    """Besides what every state holds: the stage's `mu`, `mu_final` and the step size `delta`."""

    momentum: Momentum | None  # None for the paper's plain iteration.
    stage_steps: Array
    xtol: Array | None
    gtol: Array | None
    lull: Lull


class FPCOptions(Tree):
    mu: Array
    delta: Array | None
    xtol: Array | None
    gtol: Array | None
    continuation: bool = static()


def start(problem: Problem, options: FPCOptions, blank: State) -> FPCState:
    plain = options.delta is not None
    delta = divide(1, blank.scales.mean) if options.delta is None else options.delta
    share = (0.25 if plain else 0.7) if options.continuation else 0.0
    mu = jnp.maximum(options.mu, least_penalty(blank.scales))
    return FPCState(
        **first_stage(problem, blank, mu, delta, share),
        momentum=None if plain else Momentum.at_rest(blank),
        stage_steps=jnp.int32(0),
        xtol=options.xtol,
        gtol=options.gtol,
        lull=Lull.at(blank.x, 0 * blank.residual),
    )


def _resume(fresh: FPCState, earlier: FPCState, same: Array) -> FPCState:
    delta = fresh.delta if fresh.momentum is None else earlier.delta
    same &= jnp.isclose(fresh.mu_final, earlier.mu_final, 8 * eps(delta.dtype), 0)
    momentum, lull = select(same, (earlier.momentum, earlier.lull), (fresh.momentum, fresh.lull))
    own: dict[str, Any] = dict(delta=delta, xtol=fresh.xtol, gtol=fresh.gtol)
    return resume_stage(fresh, earlier).replace(momentum=momentum, lull=lull, **own)


def _subgradient_excess(step: Step, mu: Array, problem: Problem) -> Array:
    """`‖U Vᵀ - A*(r)/μ‖₂ - 1`, which is not positive at the minimum."""
    x = decompose(step.x, step.search.rank)
    difference = Sum(
        Product(x.u * (x.s > 0).astype(x.s.dtype), x.v), problem.adjoint(-step.residual / mu)
    )
    width = min(4, *problem.shape)
    search = Search.start(problem.shape[1], Room(width, width, False, True, False), problem.dtype)
    return probe(difference, search, steps=8)[0] - 1


def _stage_finished(state: FPCState, step: Step, within: Array, problem: Problem) -> Array:
    state, step, problem = lax.stop_gradient((state, step, problem))
    rules = []
    if state.xtol is not None:
        rules.append(step.length <= state.xtol * state.scales.norm(step.x.factors()[0]))
    if state.gtol is not None:
        rules.append(_subgradient_excess(step, state.mu, problem) < state.gtol)
    # One stray component must hold a stage up: a lower penalty would take longer to remove it.
    stray = within * jnp.sqrt(step.search.rank.astype(within.dtype))
    rules = rules or [stray < (0.02 if state.momentum is None else 0.12)]
    return jnp.stack(rules).all() | (state.stage_steps + 1 >= STAGE_STEPS)


def _past_rounding(
    state: FPCState, step: Step, error: Array, floor: Array, problem: Problem
) -> tuple[Lull, Array]:
    """The error of a step. Below its rounding `floor`, that is the mean over many steps."""
    quiet = (state.mu <= state.mu_final) & (
        error <= jnp.where(state.lull.is_long, 4 * floor, floor)
    )
    beta = 0 * error if state.momentum is None else nesterov(state.momentum.age)
    lull, length = state.lull.after(step.x, beta, quiet, state.scales.unit)
    drift = error * divide(length, step.length + step.search.error)
    drift = jnp.where((drift <= floor / 3000) | (error == 0), 0, jnp.minimum(error, drift))
    error = jnp.where(quiet & (state.lull.steps >= 8), drift, error)
    # No number of steps finds a penalty that the data's own rounding blurs.
    return lull, jnp.where(quiet & ~is_sharp(state, problem), 0, error)


def advance(state: S, problem: Problem) -> tuple[S, Step, Array]:
    """One step: the new state, the step itself, and its error within the stage."""
    scales, threshold = state.scales, state.delta * state.mu
    if state.momentum is None:
        residual = problem.b - problem.apply(state.x)
        step = proximal_step(
            problem, scales, state.x, residual, state.delta, threshold, state.search
        )
        momentum, delta, accepted, factor = None, state.delta, jnp.array(True), 1 / 4
    else:
        step, momentum, delta, accepted = accelerated_step(
            problem, state, state.momentum, state.delta, threshold, steady=state.lull.is_long
        )
        factor = 0.7  # Larger drops let in components that only have to be removed again.
    error, floor = optimality(step, state.delta, state.mu, scales)
    within = jnp.where(accepted, jnp.where(error <= floor, 0, error), jnp.maximum(error, 1))
    lull, error = _past_rounding(state, step, error, floor, problem)
    error = overall(state, jnp.where(accepted, error, jnp.maximum(error, 1)))
    mu = next_stage(state, step, accepted & _stage_finished(state, step, within, problem), factor)
    new = state.replace(
        x=step.x,
        search=step.search,
        residual=jnp.where(accepted, scales.relative(scales.norm(step.residual)), state.residual),
        error=lax.stop_gradient(error),
        mu=mu,
        delta=delta,
        momentum=momentum,
        lull=lull,
        stage_steps=jnp.where(mu < state.mu, 0, state.stage_steps + 1),
    )
    return new, step, within


@jax.jit
def fpc_step(state: FPCState, problem: Problem) -> FPCState:
    """Move along the residual and threshold at `delta * mu`; lower `mu` when its stage is done."""
    return advance(state, problem)[0]


def _trusted(state: FPCState, problem: Problem) -> Array:
    misfit = state.residual * state.scales.size
    return is_sharp(state, problem) | is_recovered(state, problem, misfit, 16)


def _rule(
    answer: Answer, state: FPCState, problem: Problem, options: FPCOptions, tol: Array
) -> Answer:
    return penalised(answer, state, problem, options.mu, tol)


_PLAIN = Algorithm(start, fpc_step, _resume, _rule, trusted=_trusted)
_ACCELERATED = _PLAIN._replace(patience=4)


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
    """The state before the first `fpc_step`. The arguments are those of `fpc`."""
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
            divides `mu` by four at each stage. If not, it accelerates and guards its step.
        xtol: End a stage when `‖ΔX‖ <= xtol ‖X‖`.
        gtol: End a stage when `‖U Vᵀ - A*(r)/mu‖₂ - 1 < gtol`. If both are given both must hold.
            A stage ends after 500 steps in any case, and `tol` alone judges the last one.
        continuation: False starts at the final penalty.
        tol: As in `solve`. By default 3e-6 in float32 and 1e-8 in float64.

    Example:
        >>> import jax.numpy as jnp, jaxsvt
        >>> problem = jaxsvt.masked(jnp.diag(jnp.array([3.0, 1.0])))
        >>> [float(jaxsvt.fpc(problem, 2.0, debias=d).x.s[0].round(3)) for d in (False, True)]
        [1.0, 3.0]
    """
    options = _options(problem, mu, delta, xtol, gtol, continuation)
    if tol is None:
        tol = 1e-8 if problem.dtype == jnp.float64 else 3e-6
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
