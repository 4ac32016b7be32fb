"""Adaptive thresholding (Zarmehi and Marvasti): `X ← H_τ(X + δ A*(r))`, with `τ` falling."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, norm, squared
from jaxsvt._base.checks import forgiven, optional, parameter
from jaxsvt._base.closure import Closure, close
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress
from jaxsvt._base.tree import Tree, select, static
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.recovery import recovering
from jaxsvt._solvers.engine.algorithm import Init, check_problem, initial_state
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State, steppable
from jaxsvt._solvers.steps.proximal import (
    Momentum,
    Step,
    accelerated_step,
    first_step_size,
    largest_rank,
    proximal_step,
    weakest,
)
from jaxsvt._threshold import probe, shrink

Schedule = Callable[[Array], ArrayLike]
_SCREENED_STEPS = 200  # Steps. A component that keeps coming back for this long is the data's own.
_NOISE_MARGIN = 1.2  # On the edge of the Marchenko-Pastur law, for finite sizes.
_JUST_BELOW, _STALLED_DROP = 0.9, 0.95  # Factors that put the threshold under a singular value.
# A step that explains less than this fraction of what the right rank would is slow, or stalled.
_SLOW, _STALLED = 0.6, 0.1
_LARGEST_DROP, _GRID = 0.1, 32  # Of the threshold in one step, and its values in an octave.
# A vector is local if one entry holds this fraction of its square, and this multiple of the mean.
_LOCAL_SHARE, _LOCAL_MULTIPLE = 0.3, 24
_NEARLY_FULL = 0.95  # Above this sampling rate no row has gaps enough for a spurious component.


class ASVTState(State):
    """Besides what every state holds: the next threshold `tau` and the step size `delta`."""

    tau: Array
    delta: Array
    count: Array
    most: Array  # The largest rank that the observations can determine.
    schedule: Closure | None
    momentum: Momentum | None  # None if the step size was given.
    y: Array | None  # The sum of the residuals, in the printed form.

    @property
    def like_b(self) -> Array | None:
        return self.y


class _ASVTOptions(Tree):
    schedule: Closure | None
    delta: Array | None
    printed: bool = static()


def _scheduled(schedule: Closure, count: Array, problem: Problem) -> Array:
    return forgiven(schedule(count), problem.b)


def _start(problem: Problem, options: _ASVTOptions, blank: State) -> ASVTState:
    scales, delta, count = blank.scales, options.delta, jnp.int32(0)
    backtracks = delta is None and not options.printed
    if delta is None:
        delta = first_step_size(problem, scales) if backtracks else divide(1, scales.lipschitz)
    top, search = probe(problem.adjoint(problem.b), blank.search)
    if options.schedule is None:
        tau = delta * jnp.minimum(_noise_edge(blank.misfit(problem), problem), _JUST_BELOW * top)
    else:
        tau = _scheduled(options.schedule, count, problem)
    return ASVTState(
        **vars(blank.replace(search=search)),
        tau=tau,
        delta=delta,
        count=count,
        most=largest_rank(problem, scales),
        schedule=options.schedule,
        momentum=Momentum.at_rest(blank) if backtracks else None,
        y=delta * problem.b if options.printed else None,
    )


def _resume(fresh: ASVTState, earlier: ASVTState, same: Array) -> ASVTState:
    delta = fresh.delta if fresh.momentum is None else earlier.delta
    # On other data the threshold starts afresh: what a low one lets in is never shrunk away again.
    return select(same, earlier.replace(delta=delta, schedule=fresh.schedule), fresh)


def _noise_edge(residual: Array, problem: Problem) -> Array:
    """A level that the singular values of `A*(r)` stay below if it holds no low-rank signal."""
    m, n = problem.shape
    return _NOISE_MARGIN * norm(problem.lift(residual)) * (m**-0.5 + n**-0.5)


def _tuned(state: ASVTState, step: Step, accepted: Array, problem: Problem) -> Array:
    """Lower the threshold only while the present rank cannot explain the residual.

    A component that hard thresholding lets in by mistake is never shrunk away again.
    """
    scales, search = state.scales, step.search
    full_step = state.delta * jnp.sqrt(scales.mean) * scales.norm(step.residual)
    # If the rank is right, this is one or more.
    explained = divide(step.length, full_step * weakest(search.rank, problem, scales))
    level = divide(state.delta * _noise_edge(step.residual, problem), state.tau)
    level = jnp.where(explained < _SLOW, jnp.minimum(level, 1), 1)
    stalled = _STALLED_DROP * jnp.where(search.capacity.newton, 1, jnp.minimum(search.nearest, 1))
    level = jnp.where(explained < _STALLED, jnp.minimum(level, stalled), level)
    # A component that sits at the threshold would come and go for ever.
    level = jnp.where(search.rank < state.search.rank, jnp.minimum(level, _JUST_BELOW), level)
    # Rounded to a grid, the factor is locally constant and carries no derivative.
    octaves = jnp.log2(lax.stop_gradient(jnp.maximum(level, _LARGEST_DROP)))
    factor = 2 ** (jnp.floor(_GRID * octaves) / _GRID)
    return state.tau * jnp.where(accepted & (search.rank < state.most) & ~search.cut, factor, 1)


def _without_spurious(state: ASVTState) -> ASVTState:
    """At first, refuse spurious components: weak ones that lie mostly in one row or column.

    The sampling error of a full row, or the slow fit of a thin one, can pass the threshold. Its
    component then fits that row's entries by itself, leaves its gaps wrong, and is never removed.
    """
    x, search = state.x, state.search
    assert isinstance(x, LowRank)
    fixed = lax.stop_gradient(x)
    # On a short side, a random component puts a large share in some row too.
    local = [
        squared(f).max(0) > max(_LOCAL_SHARE, _LOCAL_MULTIPLE / len(f)) for f in (fixed.u, fixed.v)
    ]
    gaps = state.scales.mean < _NEARLY_FULL * state.scales.lipschitz
    weak = (x.s > 0) & (x.s < x.s[0] / 3)
    spurious = (local[0] | local[1]) & weak & gaps & (state.count <= _SCREENED_STEPS)
    order = jnp.argsort(spurious, stable=True)
    return state.replace(
        x=LowRank(x.u[:, order], jnp.where(spurious, 0, x.s)[order], x.v[:, order]),
        search=search.replace(rank=search.rank - jnp.sum(spurious, dtype=search.rank.dtype)),
        tau=jnp.maximum(state.tau, jnp.max(jnp.where(spurious, fixed.s, 0)) / 2),
        error=jnp.where(spurious.any(), jnp.maximum(state.error, 1), state.error),
    )


@jit
def asvt_step(state: ASVTState, problem: Problem) -> ASVTState:
    """Move along the residual, keep the singular values above `tau`, and set the next `tau`.

    Args:
        state: From `asvt_init` or an earlier step.
        problem: The one that the state was made for.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jaxsvt, optax
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.asvt_init(problem, schedule=optax.linear_schedule(2, 0, 9), delta=1.0)
        >>> jaxsvt.asvt_step(state, problem).x.s.round(3).tolist()
        [3.0, 0.0]
    """
    state = steppable(state, ASVTState, problem)
    problem = problem.shaped_like(state.like_b)
    scales, delta, y = state.scales, state.delta, state.y
    momentum, accepted = None, jnp.array(True)
    if y is not None:
        x, search = shrink(problem.adjoint(y), state.tau, state.search, hard=True)
        step = Step(x, search, problem.b - problem.apply(x), 0 * delta, 0 * delta)
        y = y + delta * step.residual
    elif state.momentum is None:
        before = problem.b - problem.apply(state.x)
        step = proximal_step(problem, scales, state.x, before, delta, state.tau, state.search, True)
    else:
        step, momentum, delta, accepted = accelerated_step(
            problem, state, state.momentum, delta, state.tau, hard=True
        )
    count = state.count + 1
    if state.schedule is None:
        tau = _tuned(state, step, accepted, problem)
    else:
        tau = _scheduled(state.schedule, count, problem)
    residual = jnp.where(accepted, scales.relative(scales.norm(step.residual)), state.residual)
    # Enough components fit any data, which is no recovery.
    error = jnp.where(step.search.rank > state.most, jnp.maximum(residual, 1), residual)
    new = state.replace(
        x=step.x,
        search=step.search,
        residual=residual,
        error=lax.stop_gradient(jnp.where(tau >= 0, error, jnp.nan)),
        tau=tau,
        delta=delta,
        count=count,
        momentum=momentum,
        y=y,
    )
    tuned = state.schedule is None and y is None and isinstance(new.x, LowRank)
    return _without_spurious(new) if tuned else new


_ASVT = recovering(_start, Loop(asvt_step), _resume)


def _options(
    problem: Problem, schedule: Schedule | None, delta: ArrayLike | None, printed: bool
) -> _ASVTOptions:
    check_problem(problem)
    closure = None
    if schedule is not None:
        if not callable(schedule):
            raise ValueError(f"`schedule` must be a function of the step, but it is {schedule!r}.")
        parameter(schedule(jnp.int32(0)), "schedule(0)", problem.dtype, beside=problem.b)
        closure = close(schedule, (), problem.real_dtype, argument=jnp.int32)
    return _ASVTOptions(
        closure, optional(delta, "delta", problem.dtype, positive=True), bool(printed)
    )


def asvt_init(
    problem: Problem,
    *,
    schedule: Schedule | None = None,
    delta: ArrayLike | None = None,
    printed: bool = False,
    max_rank: int | None = None,
    method: str = "auto",
) -> ASVTState:
    """The state before the first `asvt_step`. The arguments are those of `asvt`.

    Returns:
        A state with `x`, `residual`, `error` and `status`, and with `tau` and `delta`. Change one
        with `state.replace(name=value)`.

    Examples:
        >>> import jaxsvt, optax
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.asvt_init(problem, schedule=optax.linear_schedule(2, 0, 9), delta=1.0)
        >>> float(state.tau)
        2.0
    """
    options = _options(problem, schedule, delta, printed)
    return initial_state(_ASVT, problem, options, max_rank, method)


def asvt(
    problem: Problem,
    *,
    schedule: Schedule | None = None,
    delta: ArrayLike | None = None,
    printed: bool = False,
    tol: ArrayLike | None = None,
    max_steps: int = 2000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Recover a matrix of low rank from `A(X) = b`, by hard thresholding at a falling level.

    The keywords from `max_steps` on are those of `solve`.

    Args:
        problem: From `masked`, `entries` or `linear`.
        schedule: An optax schedule: the threshold at each step, from step 0. By default the
            threshold tunes itself.
        delta: The step size. By default it adds momentum and backtracks.
        printed: Iterate as the paper prints it, `X = H(Y)` and `Y ← Y + δ A*(r)`, which is far
            slower.
        tol: Converged means `‖r‖ <= tol ‖b‖`, at a rank that the observations determine. By
            default 1e-5 in float32 and 1e-7 in float64.

    Returns:
        A `Solution`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> values = jnp.outer(jnp.arange(1.0, 6), jnp.arange(1.0, 6)).at[1, 2].set(jnp.nan)
        >>> round(float(jaxsvt.asvt(jaxsvt.masked(values)).x.at(1, 2)), 2)
        6.0
    """
    options = _options(problem, schedule, delta, printed)
    if tol is None:
        tol = 1e-7 if problem.real_dtype == jnp.float64 else 1e-5
    return run(
        _ASVT,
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
