"""Singular value thresholding (Cai, Candès and Shen): `X = D_τ(A*(y))`, `y ← y + δ r`."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps, pseudorandom, sqrt
from jaxsvt._base.checks import optional
from jaxsvt._base.lowrank import Product
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress
from jaxsvt._base.tree import Tree, equal, scale, select, static
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.constraints.cones import Cones
from jaxsvt._solvers.constraints.kinds import Constraint, Curved, Equal, bind
from jaxsvt._solvers.derivatives.kkt import constrained
from jaxsvt._solvers.derivatives.recovery import fits_every_scale
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, check_problem, initial_state
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State, steppable
from jaxsvt._solvers.engine.status import Status
from jaxsvt._solvers.steps.acceleration import Accelerated, Recovering
from jaxsvt._solvers.steps.ascent import Paper, StepRule, SVTState
from jaxsvt._solvers.steps.multipliers import Multipliers
from jaxsvt._solvers.steps.precision import polished
from jaxsvt._solvers.steps.proximal import first_step_size
from jaxsvt._threshold import probe

Constraints = Constraint | tuple[Constraint, ...]
_DOUBLINGS = 3
_STAGE_TOL = 0.03  # The error at which `tau` doubles.
_TAU_MARGIN = 25  # The default `tau` over the sampling error. Rows count as at least this full.


class _SVTOptions(Tree):
    tau: Array | None
    delta: Array | None
    parts: tuple[Constraint, ...]
    noise: Array | None
    continuation: bool = static()


def _tau(options: _SVTOptions, problem: Problem, scales: Scales) -> Array:
    """By default far above the spectral norm of the sampling error, `‖X‖ / √(entries per row)`.

    Exact recovery needs that. More would only cost steps and, in float32, digits.
    """
    if options.tau is not None:
        return options.tau
    per_row = jnp.maximum(scales.count / max(problem.shape), _TAU_MARGIN)
    return _TAU_MARGIN * divide(scales.size, sqrt(scales.mean * per_row))


def _start(problem: Problem, options: _SVTOptions, blank: State) -> SVTState:
    scales, search, (m, n) = blank.scales, blank.search, problem.shape
    paper = options.delta is not None
    tau = _tau(options, problem, scales) / (2**_DOUBLINGS if options.continuation else 1)
    delta = first_step_size(problem, scales) if options.delta is None else options.delta
    one = jnp.ones_like(tau)
    cones = Cones(options.parts, (one,) * len(options.parts), search.capacity.thresholding)
    y = optax.tree.zeros_like(cones.slack(blank.x, problem.b, problem))
    if cones.is_equality:
        # Kicking: skip the steps at which X would be zero.
        top, search = probe(problem.adjoint(problem.b), search, steps=5)
        skipped = divide(tau, delta * top)
        y = (jnp.ceil(skipped) if paper else skipped + 0.5) * delta * problem.b
    if not paper:
        # A matrix of the data's size stands in for the answer: a slope can vanish at zero.
        entry = divide(scales.size, (scales.mean * float(m * n)) ** 0.5)
        dtype = problem.dtype
        typical = Product(pseudorandom(m, 1, dtype) * entry, pseudorandom(n, 1, dtype))
        cones, y = cones.balanced(y, typical, problem, scales)
    return SVTState(
        **vars(blank.replace(search=search)),
        y=y,
        tau=tau,
        delta=delta,
        cones=cones,
        rule=_step_rule(options, cones, blank, y, delta),
        noise=options.noise,
        stages=jnp.int32(_DOUBLINGS) if options.continuation else None,
    )


def _step_rule(options: _SVTOptions, cones: Cones, blank: State, y: Any, delta: Array) -> StepRule:
    if cones.is_curved:
        one = jnp.ones_like(delta)
        return Multipliers(blank.x, 0 * one, one, one * jnp.inf, adaptive=options.delta is None)
    if options.delta is not None:
        return Paper()
    recovery = cones.is_equality and options.tau is None
    return (Recovering if recovery else Accelerated).at_rest(y, delta)


def _resume(fresh: SVTState, earlier: SVTState, same: Array) -> SVTState:
    tau, y = fresh.tau, earlier.rule.settled(earlier.y)
    if earlier.stages is not None:
        tau = tau * 2.0 ** (_DOUBLINGS - earlier.stages).astype(tau.dtype)
    # What a rule learned about another problem would only hold this one back.
    same &= equal(fresh.cones.parts, earlier.cones.parts)
    same &= jnp.isclose(tau, earlier.tau, 64 * eps(tau.dtype), 0)  # The default is rounded.
    rested = earlier.replace(y=y, rule=earlier.rule.restarted(y, fresh.delta))
    return select(same, earlier, rested).replace(
        tau=tau,
        delta=earlier.delta if fresh.rule.adapts else fresh.delta,
        cones=earlier.cones.replace(parts=fresh.cones.parts),
        noise=fresh.noise,
    )


def _next_stage(state: SVTState) -> SVTState:
    """Double `tau` once its stage is roughly solved, and stretch `y` to keep `x` about as it is."""
    assert state.stages is not None
    left, rank = state.x.factors()[0], jnp.maximum(state.search.rank, 1).astype(state.tau.dtype)
    typical = state.scales.norm(left) / jnp.sqrt(rank)
    y = scale(1 + divide(state.tau, state.tau + typical), state.y)
    rule = state.rule.restarted(y, state.delta)
    raised = state.replace(y=y, tau=2 * state.tau, rule=rule, stages=state.stages - 1)
    error = jnp.where(state.stages > 0, jnp.maximum(state.error, 1), state.error)
    return select((state.stages > 0) & (state.error < _STAGE_TOL), raised, state).replace(
        error=error
    )


@jit
def svt_step(state: SVTState, problem: Problem) -> SVTState:
    """One step from `svt_init`: threshold the dual variable, then move it along the residual.

    Args:
        state: From `svt_init` or an earlier step.
        problem: The one that the state was made for.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.svt_init(problem, tau=5.0, delta=1.0)
        >>> jaxsvt.svt_step(state, problem).x.s.round(3).tolist()
        [1.0, 0.0]
    """
    state = steppable(state, SVTState, problem)
    problem = problem.shaped_like(state.like_b)
    state = state.rule.step(state, problem)
    if state.stages is not None:
        state = _next_stage(state)
    if state.noise is not None:
        level = state.scales.relative(state.noise * jnp.sqrt(state.scales.count))
        state = state.replace(error=jnp.where(state.residual <= level, 0, state.error))
    return state


@jit
def cone_step(state: SVTState, problem: Problem) -> SVTState:
    """One step from `cone_init`: that of `svt_step`, with `y` projected onto its cone.

    Args:
        state: From `cone_init` or an earlier step.
        problem: The one that the state was made for.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.cone_init(problem, jaxsvt.AtLeast(), tau=5.0, delta=1.0)
        >>> jaxsvt.cone_step(state, problem).y.diagonal().tolist()
        [3.0, 1.0]
    """
    return svt_step(state, problem)


def _derivative(
    answer: Answer, state: SVTState, problem: Problem, options: _SVTOptions, tol: Array
) -> Answer:
    tau, cones = _tau(options, problem, problem.scales()), state.cones.replace(parts=options.parts)
    return constrained(answer, state, problem, tol, y=state.y, tau=tau, rho=1.0, cones=cones)


def _is_minimum(state: SVTState, problem: Problem, tol: Array) -> Array:
    """False if holding the rank has kept out a component that is above the threshold."""
    if not isinstance(state.rule, Recovering):
        return jnp.array(True)
    excess = (state.search.nearest - 1) * state.tau * jnp.sqrt(state.scales.mean)
    return state.scales.relative(excess) < tol


_PAPER = Algorithm(_start, Loop(svt_step), _resume, _derivative)
_ACCELERATED = _PAPER.looping(patience=1)._replace(trusted=_is_minimum, doubt=Status.FITTED)


def _options(
    problem: Problem, tau: Any, delta: Any, constraint: Any, noise: Any, continuation: bool
) -> _SVTOptions:
    check_problem(problem)
    return _SVTOptions(
        optional(tau, "tau", problem.dtype, beside=problem.b),
        optional(delta, "delta", problem.dtype, positive=True),
        bind(constraint, problem),
        optional(noise, "noise", problem.dtype, beside=problem.b),
        bool(continuation),
    )


def _check_init(init: Init, options: _SVTOptions) -> None:
    state = init.state if isinstance(init, Solution) else init
    steps_from_x = any(isinstance(part, Curved) for part in options.parts)
    if not (state is None or isinstance(state, SVTState) or steps_from_x):
        raise ValueError(
            "`init` must be a result or a state of `svt`, which steps from its dual variable and "
            "cannot use a guess at `X`. Leave it out, or give the guess to `alm` or `solve`."
        )


def svt_init(
    problem: Problem,
    *,
    tau: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    constraint: Constraints | None = None,
    noise: ArrayLike | None = None,
    continuation: bool = False,
    max_rank: int | None = None,
    method: str = "auto",
) -> SVTState:
    """The state before the first `svt_step`. The arguments are those of `svt`.

    Returns:
        A state with `x`, `residual`, `error` and `status`, and with `tau`, `delta` and the dual
        variable `y`. Change one with `state.replace(name=value)`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> problem = jaxsvt.masked(jnp.diag(jnp.array([3.0, 1.0])))
        >>> state = jaxsvt.svt_init(problem, tau=5.0, delta=1.0)
        >>> jaxsvt.svt_step(state, problem).x.s.tolist()
        [1.0, 0.0]
    """
    options = _options(problem, tau, delta, constraint, noise, continuation)
    return initial_state(_PAPER, problem, options, max_rank, method)


def cone_init(problem: Problem, constraint: Constraints, **options: Any) -> SVTState:
    """The state before the first `cone_step`. The options are those of `svt_init`.

    Returns:
        A state with `x`, `residual`, `error` and `status`, and with `tau`, `delta` and the dual
        variable `y`. Change one with `state.replace(name=value)`.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.cone_init(problem, jaxsvt.AtLeast(), tau=5.0, delta=1.0)
        >>> float(state.tau)
        5.0
    """
    return svt_init(problem, constraint=constraint, **options)


def svt(
    problem: Problem,
    *,
    tau: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    constraint: Constraints | None = None,
    noise: ArrayLike | None = None,
    continuation: bool = False,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Minimise `tau‖X‖_* + ½‖X‖²` under a constraint, by default `A(X) = b`.

    The keywords from `max_steps` on are those of `solve`. But the iterate is the dual variable, so
    `init` must be a result or a state of `svt`. Only under `Convex` may it be a guess at `X`.

    Args:
        problem: From `masked`, `entries` or `linear`.
        tau: The threshold. By default it follows the data, and is high enough for exact recovery.
            If `delta` and `constraint` are left out too, a large matrix stops once a rank with two
            observations per degree of freedom fits the data: as `FITTED`, if that is not the
            minimum.
        delta: The step size. If given, this is the paper's iteration, which is sure to converge
            below `2 / ‖A‖²`. If not, it adds momentum, and backtracks.
        constraint: `Equal`, `AtLeast`, `Box`, `Ball`, `SpectralBall`, `Convex`, or a tuple of them.
        noise: The deviation of the noise: stop at the first `‖r‖² <= entries · noise²`. That is
            no fixed point, so derivatives are unrolled.
        continuation: Start at `tau / 8` and double it in stages.
        tol: Converged means feasible and optimal to this share of `‖b‖`. By default 1e-6 in
            float64 and 4e-5 in float32; for `Equal` with a given `delta`, the paper's 1e-4.

    Returns:
        A `Solution`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> values = jnp.outer(jnp.arange(1.0, 6), jnp.arange(1.0, 6)).at[1, 2].set(jnp.nan)
        >>> round(float(jaxsvt.svt(jaxsvt.masked(values)).x.at(1, 2)), 2)
        6.0
    """
    options = _options(problem, tau, delta, constraint, noise, continuation)
    _check_init(init, options)
    if noise is not None:
        if grad == "implicit":
            raise ValueError('`noise` stops short of a fixed point, so `grad` must be "unrolled".')
        grad = grad or "unrolled"
    chosen = _ACCELERATED if delta is None else _PAPER
    chosen = chosen._replace(has_fixed_point=noise is None)
    equations = all(isinstance(part, Equal) for part in options.parts)
    if equations and noise is None:
        chosen = chosen.confirming(fits_every_scale)
    if tol is None:
        chosen = polished(chosen, problem) if delta is None and noise is None else chosen
        published = delta is not None and equations
        tol = 1e-4 if published else 1e-6 if problem.real_dtype == jnp.float64 else 4e-5
    return run(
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
