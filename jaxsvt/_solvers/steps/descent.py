"""The step of `solve`: conjugate gradients on the factors, then one proximal step.

The first half does most of the work, at a fixed rank and with no decomposition. The second adds
and drops components. Only the convex minimum is a fixed point of both, so they are the certificate.
"""

import math
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, eps, real_product
from jaxsvt._base.batching import worst
from jaxsvt._base.loops import while_loop
from jaxsvt._base.lowrank import LowRank, Product, balanced, zero_unless
from jaxsvt._base.operands import Sum
from jaxsvt._base.tree import scale
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.guard import Guard, by_strain
from jaxsvt._solvers.engine.narrowing import NARROW, is_roomy, narrowly
from jaxsvt._solvers.engine.offsets import OffsetModel, Offsets
from jaxsvt._solvers.engine.rooms import following, is_wide
from jaxsvt._solvers.steps.continuation import Penalised, least_penalty, next_stage, overall
from jaxsvt._solvers.steps.factored import Fit, Stop, refine
from jaxsvt._solvers.steps.proximal import Step, optimality, proximal_step
from jaxsvt._threshold import Search
from jaxsvt._threshold.subspace import Room
from jaxsvt._threshold.sweep import leading_subspace

_POWER_STEPS = 30
_GUARD, _LIMITS = Guard(failed=0.5, easy=1.5, measured=True), (1.8, 1.8, 0.5)
S = TypeVar("S", bound="SolveState")


class SolveState(Penalised):
    x: LowRank
    tol: Array
    lowered: Array  # The penalty has just fallen, or in a wide room many components have come.
    carried: Array  # The residual that the last descent ended with: sharper than `b - A(x)`.
    model: OffsetModel
    offsets: Offsets | None

    def beside(self) -> tuple[OffsetModel, Offsets | None]:
        return self.model, self.offsets

    @property
    def level(self) -> Array:
        """What gradients are measured against: the penalty, where it is neither lost nor idle."""
        most = self.scales.size * jnp.sqrt(self.scales.peak) * self.residual
        return jnp.maximum(jnp.minimum(self.mu, most), least_penalty(self.scales))

    def whole(self, s: Array) -> Array:
        """The norm of the penalty's gradient, at a matrix with these singular values."""
        return self.level * jnp.sqrt(jnp.maximum(jnp.sum(s > 0, dtype=s.dtype), 1))

    def yardstick(self, s: Array) -> Array:
        """What an error is a share of: `whole`, or the pull of all of that matrix if it is less."""
        pull = self.scales.norm(s) * self.scales.mean
        return jnp.minimum(self.whole(s), jnp.where(pull > 0, pull, jnp.inf))


def _sweeps(room: Room, problem: Problem) -> bool:
    """Whether a subspace that is in doubt is found outright, and not by more power steps."""
    return is_wide(room, problem) and not room.exact


def _descend(state: SolveState, problem: Problem) -> Fit:
    """The first half of a step. The slope of the result is a share of the penalty's own."""
    x, unit = state.x, state.scales.unit
    whole = state.whole(x.s) / unit
    share = jnp.where(state.mu <= state.mu_final, 0.5 * state.tol, 0.03)
    # While components are still arriving, a rough descent is enough. The last one must not stop
    # early: the SVD between two descents blurs what the first has gained.
    room, steps = state.search.room, jnp.where(state.error < 1e-2, 400, 60)
    if _sweeps(room, problem):  # A thresholding is then exact, and costs only a few of these steps.
        steps = jnp.where(state.error < 1e-2, steps, jnp.where(state.lowered, 10, 25))
    # A whole descent removes components that are only sampling error, and so spares a wider room.
    # Where the shortcut comes next, it would cost more than it spares.
    if not room.last and problem.is_whole and is_wide(following(room), problem):
        steps = jnp.where(state.search.cut, 10, steps)
    stop = Stop(
        jnp.maximum(share * state.yardstick(x.s) / unit, 8 * eps(unit.dtype) * whole),
        jnp.where(state.lowered, 1e-2, 0).astype(unit.dtype),
        jnp.where(state.error < state.tol, 0, steps).astype(jnp.int32),
    )
    data, mu = problem.with_b(problem.b * (1 / unit)), state.mu / unit
    offsets = scale(1 / unit, state.model.centred(problem, state.offsets))
    start = Fit(Product(*balanced(x, unit)), offsets, data.b, mu)
    z, offsets, residual, slope = narrowly(
        lambda fit: refine(fit, data, state.model, mu, stop), start, x.rank, [len(x.s)], room
    )
    z = Product(z.left * unit, z.right)
    return Fit(z, scale(unit, offsets), residual * unit, divide(slope, whole))


def _length(state: SolveState, step: Step, delta: Array) -> Array:
    """How far a proximal step moved, or zero if its SVD's rounding could explain that."""
    error, floor = optimality(step, delta, state.level, state.scales)
    return jnp.where(error <= floor, 0, error)


class _Attempt(NamedTuple):
    step: Step
    delta: Array
    next_delta: Array
    number: Array
    again: Array
    doubted: Array


def _threshold(state: SolveState, fit: Fit, problem: Problem, most: Array | None) -> _Attempt:
    """The second half of a step. It is taken again while it is too long, or in doubt."""
    scales, room = state.scales, state.search.room
    safe, longest = divide(1, scales.peak), divide(1, scales.mean)
    problem = state.model.without(fit.offsets, problem)

    sweeps = _sweeps(room, problem)

    def swept(last: _Attempt) -> Search:
        delta, search = last.next_delta, last.step.search
        y, tau = Sum(fit.x, problem.adjoint(delta * fit.residual)), delta * state.mu
        assert isinstance(last.step.x, LowRank)
        strong = jnp.pad(last.step.x.s > 30 * tau, (0, room.width - room.limit))
        basis = leading_subspace(y, problem.shape[0], search.basis, strong, scales.unit)
        return search.replace(basis=jnp.where(last.doubted, basis, search.basis))

    def attempt(last: _Attempt) -> _Attempt:
        delta, count, search = last.next_delta, last.number, last.step.search
        if sweeps:
            search = lax.cond(worst(last.doubted), swept, lambda last: last.step.search, last)
        step = proximal_step(
            problem,
            scales,
            fit.x,
            fit.residual,
            delta,
            delta * state.mu,
            search,
            most=most,
        )
        signs = by_strain(step.strain, delta, safe, _LIMITS)
        again = signs.failed & (state.x.rank > 0)
        after = _GUARD.adjust(delta, signs._replace(failed=again), safe, longest)
        doubt = jnp.array(False)
        if not room.exact:
            # After q power steps a singular value can still exceed its estimate by n^(1/4q).
            margin = jnp.exp(math.log(max(problem.shape)) / (4 * (count + 1)))
            length = overall(state, _length(state, step, delta))
            unseen = (jnp.maximum(length, fit.slope) < state.tol) & (
                step.search.nearest * margin > 1
            )
            # Where many values lie near the threshold the subspace lags, and a descent is no help.
            lags = (length > state.tol) & (length < 0.3) & (step.search.error > 2 * step.length)
            doubt = (unseen | lags) & ~again & (count < _POWER_STEPS) & ~(last.doubted & sweeps)
        return _Attempt(
            step, delta, jnp.where(doubt, delta, after), count + 1, again | doubt, doubt
        )

    zero = jnp.zeros_like(safe)
    # From the old subspace, one power step would undo what the descent did to faint components.
    first = Step(state.x, state.search.led_by(fit.x.right, state.x.rank), fit.residual, zero, zero)
    start = _Attempt(first, state.delta, state.delta, zero, jnp.array(True), jnp.array(False))
    return while_loop(lambda last: last.again, attempt, start)


def _imbalance(state: SolveState, x: LowRank, residual: Array, problem: Problem) -> Array:
    """By how much the pull on any one component differs from the penalty.

    The length of a step hides a faint component that is slowly coming or going. This does not, and
    errors in the singular vectors enter it only in second order.
    """
    pull = jnp.sum(real_product(x.u, problem.adjoint(residual).dot(x.v)), axis=0)
    return divide(jnp.max(jnp.where(x.s > 0, jnp.abs(pull - state.mu), 0)), state.level)


def descent_step(state: S, problem: Problem) -> S:
    # Only a batch steps a member that is done, and drops the result. An SVD of zero is quick.
    busy = ~(state.error < state.tol)
    state = state.replace(x=zero_unless(busy, state.x), delta=jnp.where(busy, state.delta, 0))
    scales, rank, room, most = state.scales, state.x.rank, state.search.room, None
    if is_roomy(room):
        # Many components at once are mostly sampling error, and would make the descent wide.
        most = jnp.where(rank == 0, NARROW // 2, jnp.where(rank < NARROW, NARROW, room.width))
        most = most.astype(rank.dtype)
    fit = _descend(state, problem)
    step, delta, next_delta, *_ = _threshold(state, fit, problem, most)

    assert isinstance(step.x, LowRank)
    length = _length(state, step, delta)
    slope = jnp.maximum(fit.slope, _imbalance(state, step.x, fit.residual, problem))
    error = overall(state, jnp.maximum(length, jnp.where(slope < 16 * eps(slope.dtype), 0, slope)))
    if most is not None:
        held_back = (step.search.rank == most) & (step.search.nearest > 1)
        error = jnp.where(held_back, jnp.maximum(error, 1), error)
    mu = next_stage(state, step, (length < 0.3) | (rank == 0) & room.exact, 1 / 8)
    grew = (10 * step.search.rank > 11 * rank) & _sweeps(room, problem)
    return state.replace(
        x=step.x,
        search=step.search,
        residual=scales.relative(scales.norm(step.residual)),
        error=error,
        mu=mu,
        delta=next_delta,
        lowered=(mu < state.mu) | grew,
        carried=fit.residual,
        offsets=fit.offsets,
    )
