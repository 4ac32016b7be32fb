"""The factored descent of `solve`: conjugate gradients on the factors, then one proximal step.

The first half does most of the work, at a fixed rank and with no decomposition. The second adds
and drops components. Only the convex minimum is a fixed point of both, so the error is the larger
of the gradient that the first leaves and the length of the second. The penalty falls in stages.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps, real_product
from jaxsvt._base.loops import while_loop
from jaxsvt._base.lowrank import LowRank, Product, balanced
from jaxsvt._base.small_reductions import largest, total
from jaxsvt._base.tree import scale
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.backtracking import Backtracking, CurvatureTest
from jaxsvt._solvers.engine.narrowing import narrowly
from jaxsvt._solvers.engine.offsets import Offsets
from jaxsvt._solvers.steps.continuation import next_stage, overall
from jaxsvt._solvers.steps.factored import Fit, Scaling, Stop, conjugate_descent, diagonal_scaling
from jaxsvt._solvers.steps.proximal import Step, optimality, proximal_step
from jaxsvt._solvers.steps.solve_state import SolveState

S = TypeVar("S", bound=SolveState)

# Conjugate gradients. While components still come and go, a rough minimum is enough. Near the
# answer they must not stop early, as the SVD that follows adds its rounding error to their result.
_NEAR = 1e-2  # The error below which the answer is near.
_NEAR_STEPS, _FAR_STEPS = 400, 60
# At a high rank, with the next singular value this near the threshold, more components are to come.
_HIGH_RANK, _CROWDED, _CROWDED_STEPS = 12, 0.9, 16
# A stage that takes more steps than this is ill-conditioned, and each restart of the conjugate
# gradients sets it back. Their limit then doubles at every other step, up to a cap.
_SLOW_STAGE, _MOST_STEPS = 8, 4000
_HANDOVER_STEPS = 10  # If the rank has outgrown its capacity, and splitting is to come.
_MARGIN, _ILL_MARGIN = 2, 20  # They aim at `tol` over this, or on an ill-conditioned problem this.
_EARLY_TOL = 0.03  # Stands for `tol` before the last stage.
_NEW_STAGE_REDUCTION = 1e-2  # Just after the penalty falls, the rank is still to change.
_NARROW = 8  # The width of their factors, while the rank fits it and the capacity is far larger.
_ROUNDING = 8  # The error of a gradient, in eps times the size of its terms.

# The proximal step. It has no momentum, so any curvature ratio below two is safe.
_BACKTRACKING = Backtracking(if_rejected=0.5, if_short=1.5, by_excess=True)
_TEST = CurvatureTest(reject_above=1.8, long_above=1.8, short_below=0.5)
_POWER_STEPS = 4  # In a trial from a subspace that is random or has proved rough. Otherwise one.
_MOST_POWER_STEPS = 30  # In all the trials of a step.
_HMT_CONSTANT = 7.4  # The `c` in `_is_rough`, which is e².

# Continuation. A stage is solved once the proximal step is shorter than this share of the penalty.
_STAGE_TOL, _STAGE_FACTOR = 0.3, 1 / 8
FIRST_STAGE = 1 / 4  # As a share of the penalty at which the first component enters.


class FixedRankFit(NamedTuple):
    """The minimiser at a fixed rank."""

    x: Product
    offsets: Offsets | None
    residual: Array
    error: Array  # The norm of the gradient, as a share of the penalty's.


def _is_oversized(state: SolveState) -> bool:
    """A small matrix has the capacity for every component, and most of that is usually empty."""
    return state.search.capacity.exact and state.search.capacity.limit >= 2 * _NARROW


def _most_components(state: SolveState) -> Array | None:
    """A cap on the rank: half of `_NARROW`, then all of it, then none once that is reached.

    Many components at once are mostly sampling error, and would widen the factors for nothing.
    """
    if not _is_oversized(state):
        return None
    rank, whole = state.search.rank, state.search.capacity.width
    most = jnp.where(rank == 0, _NARROW // 2, jnp.where(rank < _NARROW, _NARROW, whole))
    return most.astype(rank.dtype)


def _gradient_floor(state: SolveState) -> Array:
    """The rounding error of a gradient, as a share of the penalty's.

    `A*(r)` is a sum of rounded terms, which on a badly scaled operator are far larger than it is.
    That is a bound, and too high in most directions. So it counts only once a stage is so slow
    that the conjugate gradients have had their longest runs.
    """
    scales = state.scales
    terms = scales.size * state.residual * jnp.sqrt(scales.lipschitz / min(state.x.shape))
    stalled = state.stage_steps > 2 * _SLOW_STAGE
    cancellation = jnp.where(stalled, divide(terms, state.penalty_scale), 1)
    return _ROUNDING * eps(terms.dtype) * jnp.maximum(cancellation, 1)


def _stop(state: SolveState) -> Stop:
    """When conjugate gradients end, on the data divided by their unit."""
    rank, unit, last_stage = state.search.rank, state.scales.unit, state.mu <= state.mu_final
    tol = jnp.where(
        last_stage,
        state.tol / jnp.where(state.is_ill_conditioned, _ILL_MARGIN, _MARGIN),
        _EARLY_TOL,
    )
    goal = tol * state.tolerance_scale(rank, state.scales.norm(state.x.s), 1 / state.delta)
    goal = jnp.maximum(goal, _ROUNDING * eps(unit.dtype) * state.penalty_gradient(rank))
    reduction = jnp.where(state.stage_steps == 0, _NEW_STAGE_REDUCTION, 0).astype(unit.dtype)

    crowded = last_stage & (rank > _HIGH_RANK) & (state.search.nearest > _CROWDED)
    steps = jnp.where(crowded, _CROWDED_STEPS, _FAR_STEPS)
    steps = jnp.where(state.error < _NEAR, _NEAR_STEPS, steps).astype(jnp.int32)
    doublings = jnp.clip((state.stage_steps - _SLOW_STAGE) // 2, 0, _MOST_STEPS.bit_length())
    steps = jnp.minimum(steps << doublings, _MOST_STEPS)
    if state.splitting is not None and state.can_grow:
        steps = jnp.where(state.saturated, _HANDOVER_STEPS, steps)
    steps = jnp.where(state.error < state.tol, 0, steps)  # A finished member of a batch.
    return Stop(goal / unit, reduction, steps)


class Scaled(NamedTuple):
    """What takes the place of the sampling rates, where those say too little of the operator."""

    scaling: Callable[[Product], Scaling]  # At the factors, in the root of the data's unit.
    goal: Array  # The norm of the gradient at which to stop,
    scale: Array  # and that which the error is a fraction of.


def at_fixed_rank(state: SolveState, problem: Problem, own: Scaled | None = None) -> FixedRankFit:
    x, rank, unit = state.x, state.search.rank, state.scales.unit
    inverse = 1 / unit
    stop = _stop(state)
    if own is not None:
        stop = stop._replace(gradient_norm=own.goal * inverse)
    # The data are divided by their unit, so that squares stay in range.
    data, mu = problem.with_b(problem.b * inverse), state.mu * inverse

    def descend(start: Fit) -> Fit:
        s = x.s[: start.x.left.shape[1]] * inverse
        chosen = diagonal_scaling(data, s, mu) if own is None else own.scaling(start.x)
        return conjugate_descent(start, s, data, state.model, mu, stop, chosen)

    offsets = scale(inverse, state.model.centred(problem, state.offsets))
    start = Fit(Product(*balanced(x, unit)), offsets, data.b, mu)
    widths = [_NARROW, len(x.s)] if _is_oversized(state) else [len(x.s)]
    z, offsets, residual, gradient_norm = narrowly(descend, start, rank, widths)
    error = divide(gradient_norm * unit, state.penalty_gradient(rank) if own is None else own.scale)
    return FixedRankFit(
        Product(z.left * unit, z.right), scale(unit, offsets), residual * unit, error
    )


def _step_error(state: SolveState, step: Step, delta: Array) -> Array:
    """How far a proximal step moved, or zero if the rounding of its SVD could explain that."""
    error, floor = optimality(step, delta, state.penalty_scale, state.scales)
    return jnp.where(error <= floor, 0, error)


def _is_rough(
    state: SolveState, start: FixedRankFit, step: Step, delta: Array, taken: Array
) -> Array:
    """Whether the subspace of a partial SVD, after `taken` power steps, is too rough to go on."""
    search, error = step.search, overall(state, _step_error(state, step, delta))
    # After q power steps on p spare columns, a singular value can still exceed its estimate by a
    # factor of (c n / p)^(1/4q) (Halko, Martinsson and Tropp). Before convergence is declared,
    # the steps go on until the largest dropped one is too small to count, or to their limit.
    spare = jnp.maximum(search.capacity.width - search.rank, 1).astype(taken.dtype)
    margin = (_HMT_CONSTANT * min(state.x.shape) / spare) ** (1 / (4 * taken))
    counts = search.nearest * margin > 1 + state.tol * jnp.sqrt(search.rank.astype(taken.dtype))
    may_miss_one = (jnp.maximum(error, start.error) < state.tol) & counts
    # Where many values lie near the threshold, the partial SVD's error exceeds the step itself.
    lags = (error > state.tol) & (error < _STAGE_TOL) & (search.error > 2 * step.length)
    # With a component cut off, no more steps could make the answer right.
    return (may_miss_one | lags) & ~search.cut & (taken < _MOST_POWER_STEPS)


class _ProximalTrial(NamedTuple):
    step: Step
    delta: Array  # Its size,
    next_delta: Array  # and that for the next trial, or the next step of the solve.
    power_steps: Array  # So far.
    rough: Array
    again: Array


def _proximal(state: SolveState, start: FixedRankFit, problem: Problem) -> _ProximalTrial:
    """A proximal step from `start`, taken again while it is too long or its subspace too rough."""
    scales, problem = state.scales, state.model.without(start.offsets, problem)
    safe, longest = divide(1, scales.lipschitz), divide(1, scales.mean)

    def trial(last: _ProximalTrial) -> _ProximalTrial:
        delta, steps = last.next_delta, jnp.where(last.rough, _POWER_STEPS, 1).astype(jnp.int32)
        operands = start.x, start.residual, delta, delta * state.mu, last.step.search
        step = proximal_step(problem, scales, *operands, most=_most_components(state), steps=steps)
        test = _TEST(step.curvature_ratio, delta, safe)
        # A step from zero only has to find the subspace, whatever its length.
        again = test.rejected & (state.search.rank > 0)
        next_delta = _BACKTRACKING.adjust(delta, test._replace(rejected=again), safe, longest)
        taken, rough = last.power_steps + steps.astype(safe.dtype), jnp.array(False)
        if not step.search.capacity.exact:
            rough = ~again & _is_rough(state, start, step, delta, taken)
        return _ProximalTrial(
            step, delta, jnp.where(rough, delta, next_delta), taken, rough, again | rough
        )

    # From the old subspace, one power step would undo what the descent did to faint components.
    search, zero = state.search.led_by(start.x.right, state.search.rank), jnp.zeros_like(safe)
    blank = Step(state.x, search, start.residual, zero, zero)
    first = _ProximalTrial(
        blank, state.delta, state.delta, zero, state.search.rank == 0, jnp.array(True)
    )
    return while_loop(lambda last: last.again, trial, first)


def _component_error(state: SolveState, x: LowRank, residual: Array, problem: Problem) -> Array:
    """The largest `|uᴴ A*(r) v - mu|` over the components, which is zero at the minimum.

    The length of a step hides a faint component that is slowly coming or going. This does not, and
    errors in the singular vectors enter it only in second order.
    """
    diagonal = total(real_product(x.u, problem.adjoint(residual).dot(x.v)), axis=0)
    return divide(largest(jnp.where(x.s > 0, jnp.abs(diagonal - state.mu), 0)), state.penalty_scale)


def descent_step(state: S, problem: Problem) -> S:
    minimum = at_fixed_rank(state, problem)
    step, delta, next_delta, *_ = _proximal(state, minimum, problem)
    assert isinstance(step.x, LowRank)

    moved = _step_error(state, step, delta)
    gradient = jnp.maximum(
        minimum.error, _component_error(state, step.x, minimum.residual, problem)
    )
    gradient = jnp.where(gradient < 2 * _gradient_floor(state), 0, gradient)

    error = overall(state, jnp.maximum(moved, gradient))
    if (most := _most_components(state)) is not None:
        held_back = (step.search.rank == most) & (step.search.nearest > 1)
        error = jnp.where(held_back, jnp.maximum(error, 1), error)

    # The first stage only has to find a subspace. If the answer is zero, the largest singular value
    # tells at which penalty it stops being so.
    empty = step.search.rank == 0
    factor = jnp.where(empty, FIRST_STAGE * jnp.minimum(step.search.nearest, 1), _STAGE_FACTOR)
    solved = (moved < _STAGE_TOL) | (state.search.rank == 0) & step.search.capacity.exact
    mu = next_stage(state, step.search.cut, solved, factor)
    return state.replace(
        x=step.x,
        search=step.search,
        residual=state.scales.relative(state.scales.norm(step.residual)),
        error=error,
        mu=mu,
        delta=next_delta,
        offsets=minimum.offsets,
        recursive_residual=minimum.residual,
        stage_steps=jnp.where(mu < state.mu, 0, state.stage_steps + 1),
    )
