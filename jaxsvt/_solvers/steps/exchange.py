"""The descent of `solve` for linear measurements, which may be on any scales.

A proximal step has one size for all components, at most `1 / ‖A‖²`. Beside an income in dollars,
that is too short to move a fraction at all. So here the conjugate gradients on the factors are
preconditioned by the operator's `Metric`, and each component then takes a step of its own size:

    s_i ← max(s_i + (u_iᴴ G v_i - mu) / ‖A(u_i v_iᴴ)‖², 0),    G = A*(b - A(X)).

A component goes if that gives zero, and those of `G` at right angles to `X` come if it does not.
The factors are only ever multiplied from the right, so each row keeps its own relative accuracy.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import (
    column_norms,
    dagger,
    divide,
    eps,
    matmul,
    norm,
    outside,
    real_product,
    squared,
    tmatmul,
)
from jaxsvt._base.lapack import orthonormalize, svd
from jaxsvt._base.lowrank import LowRank, Product, with_columns
from jaxsvt._problems import Problem
from jaxsvt._problems.linear import Linear
from jaxsvt._problems.metric import Metric, sample
from jaxsvt._solvers.engine.capacity import SMALL_SIDE
from jaxsvt._solvers.steps.continuation import next_stage, overall
from jaxsvt._solvers.steps.descent import (
    FIRST_STAGE,
    FixedRankFit,
    Scaled,
    at_fixed_rank,
    descent_step,
)
from jaxsvt._solvers.steps.factored import Scaling
from jaxsvt._solvers.steps.solve_state import SolveState

S = TypeVar("S", bound=SolveState)
_NOISE_SAMPLES = 8
_ROUNDING = 8  # The error of a gradient, in eps times the root sum of squares of its terms.
_MARGIN = 4  # Conjugate gradients aim at `tol` over this.
# A stage ends at this error, or after this many steps, and the penalty then falls by this factor.
_STAGE_TOL, _STAGE_STEPS, _STAGE_FACTOR = 0.1, 8, 1 / 8
_LEAST_ROOM = 4  # So many components may come in one step, or as many as there are already.
_RESOLVED = 1e-2  # The fraction of the penalty that rounding may amount to.
_HIDDEN = 1e-4  # The least fraction of the metric's curvature that a direction is taken to have.


def takes_exchange(problem: Problem) -> bool:
    """Whether the problem is `linear`, and small enough for a full SVD in each step."""
    return isinstance(problem, Linear) and min(problem.shape) <= SMALL_SIDE


def any_descent_step(state: S, problem: Problem) -> S:
    return (exchange_step if takes_exchange(problem) else descent_step)(state, problem)


class _Noise(NamedTuple):
    """The rounding error of each entry of `A*(r)`, as `unit √variance`."""

    variance: Array
    unit: Array

    @classmethod
    def of(cls, problem: Problem, residual: Array) -> "_Noise":
        samples = sample(problem.lift, residual, _NOISE_SAMPLES)
        unit = norm(samples)
        variance = squared(divide(samples, unit.astype(samples.dtype))).mean(0)
        return cls(variance, _ROUNDING * eps(unit.dtype) * unit)

    def sides(self, u: Array, v: Array) -> tuple[Array, Array]:
        """That of `A*(r) v` and of `A*(r)ᴴ u`."""
        down = matmul(self.variance, squared(v))
        across = matmul(self.variance.T, squared(u))
        return self.unit * jnp.sqrt(down), self.unit * jnp.sqrt(across)

    def along(self, u: Array, v: Array) -> Array:
        """That of each `u_iᴴ A*(r) v_i`."""
        return self.unit * jnp.sqrt(jnp.sum(squared(u) * matmul(self.variance, squared(v)), 0))


def _data_rounding(state: SolveState, metric: Metric) -> Array:
    """The singular values of `A*(e)` for the rounding `e` of the data, where `A` is weakest.

    The fit takes up what lies in its stiff directions.
    """
    scales, sides = state.scales, sum(size**0.5 for size in state.x.shape)
    return eps(scales.size.dtype) * scales.size / jnp.sqrt(scales.count) * metric.least_gain * sides


def _level(state: SolveState, metric: Metric) -> Array:
    """The threshold in effect: a component that fits only rounding error is none."""
    return jnp.maximum(state.mu, _ROUNDING * _data_rounding(state, metric))


def _per_column(block: Array, divisors: Array) -> Array:
    return divide(block, divisors[None].astype(block.dtype))


def _singular_form(x: Product, rank: Array) -> LowRank:
    """The SVD, with `U = X V / s` and `V = Xᴴ U / s` formed from the factors themselves."""
    left, right = x.factors()
    a, b = (jnp.triu(tmatmul(orthonormalize(side), side)) for side in (left, right))
    turn_left, s, turn_right = svd(matmul(a, dagger(b)))
    s = jnp.where(jnp.arange(len(s), dtype=rank.dtype) < rank, s, 0)
    u = matmul(left, _per_column(matmul(dagger(b), turn_right), s))
    v = matmul(right, _per_column(matmul(dagger(a), turn_left), s))
    u_norms, v_norms = column_norms(u), column_norms(v)
    return LowRank(_per_column(u, u_norms), s * u_norms * v_norms, _per_column(v, v_norms))


def _sorted(x: LowRank) -> LowRank:
    order = jnp.argsort(-x.s)
    used = (x.s[order] > 0)[None]
    return LowRank(jnp.where(used, x.u[:, order], 0), x.s[order], jnp.where(used, x.v[:, order], 0))


def _descend(state: SolveState, problem: Problem, metric: Metric, noise: _Noise) -> FixedRankFit:
    """The minimum at the present rank. Each entry of its gradient is allowed its rounding error."""
    x, unit, level = state.x, state.scales.unit, _level(state, metric)
    rank = jnp.maximum(state.search.rank, 1).astype(level.dtype)
    tol = jnp.where(state.mu <= state.mu_final, state.tol, _STAGE_TOL)
    # An answer that is nearly zero must be right to the same fraction.
    removal = norm(x.s * metric.curvatures(x.u, x.v)) / jnp.sqrt(rank)
    scale = jnp.where(removal > 0, jnp.minimum(level, removal), level)
    allowed = tol / _MARGIN * scale
    weights = [divide(allowed, allowed + side) for side in noise.sides(x.u, x.v)]

    def scaling(start: Product) -> Scaling:
        width = start.left.shape[1]
        precondition = metric.preconditioner(start.factors(), level / unit)
        return Scaling(precondition, *(jnp.square(w[:, :width]) for w in weights))

    root = jnp.sqrt(rank)
    return at_fixed_rank(state, problem, Scaled(scaling, allowed * root, scale * root))


def exchange_step(state: S, problem: Problem) -> S:
    assert isinstance(problem, Linear)
    metric, limit = problem.metric(), state.search.capacity.limit
    noise, level = _Noise.of(problem, state.misfit(problem)), _level(state, metric)
    factors, offsets, residual, error = _descend(state, problem, metric, noise)

    x, gradient = _singular_form(factors, state.x.rank), problem.lift(residual)
    excess = jnp.sum(real_product(x.u, matmul(gradient, x.v)), 0) - state.mu
    goes = (x.s > 0) & (x.s * metric.curvatures(x.u, x.v) + excess <= 0)
    x = _sorted(x.replace(s=jnp.where(goes, 0, x.s)))

    u, sigma, v = svd(dagger(outside(dagger(outside(gradient, x.u)), x.v)))
    index = jnp.arange(len(sigma), dtype=x.rank.dtype)
    sigma = jnp.where(index < len(sigma) - x.rank, sigma, 0)
    above = sigma > level * (1 + state.tol) + noise.along(u, v)
    place = jnp.cumsum(above, dtype=index.dtype)
    comes = above & (place <= jnp.minimum(limit - x.rank, jnp.maximum(x.rank, _LEAST_ROOM)))
    s = jnp.where(comes, divide(sigma - state.mu, metric.curvatures(u, v)), 0)
    # The metric is only an estimate, so their common length is that of an exact line search.
    length = state.scales.norm(problem.apply(LowRank(u, s, v)))
    s *= jnp.sum(divide(s, length) * divide(sigma - state.mu, length))
    both = LowRank(jnp.hstack([x.u, u]), jnp.hstack([x.s, s]), jnp.hstack([x.v, v]))
    x = with_columns(_sorted(both), limit)

    nearest = divide(jnp.where(comes, 0, sigma).max(), level)
    cut = (x.rank == limit) & (above & ~comes).any()
    largest = divide(jnp.where(comes, sigma - state.mu, 0).max(), level)
    solved = (jnp.maximum(error, largest) < _STAGE_TOL) | (state.stage_steps >= _STAGE_STEPS)
    factor = jnp.where(x.rank == 0, FIRST_STAGE * jnp.minimum(nearest, 1), _STAGE_FACTOR)
    mu = next_stage(state, cut, solved, factor)
    changed = goes.any() | comes.any()
    state = state.replace(
        x=x,
        search=state.search.replace(rank=x.rank, cut=cut, nearest=nearest),
        error=overall(state, jnp.where(changed, jnp.maximum(error, 1), error)),
        mu=mu,
        offsets=offsets,
        recursive_residual=residual,
        stage_steps=jnp.where(mu < state.mu, 0, state.stage_steps + 1),
    )
    return state.replace(residual=state.scales.relative(state.scales.norm(state.misfit(problem))))


def is_resolved(state: SolveState, problem: Problem) -> Array:
    """Whether rounding leaves the answer and its rank as they are, to about a percent."""
    assert isinstance(problem, Linear)
    metric, x, mu = problem.metric(), state.x, state.mu_final
    left, right = metric.left, metric.right
    noise = _Noise.of(problem, state.recursive_residual)
    # In the metric's bases, the error of the gradient over the least that resists it.
    variance = noise.variance
    if left.basis is not None:
        variance = matmul(squared(left.basis).T, variance)
    if right.basis is not None:
        variance = matmul(variance, squared(right.basis))
    resistance = mu + _HIDDEN * x.s[0] * jnp.square(left.roots[:, None] * right.roots[None])
    drift = divide(noise.unit * jnp.sqrt(variance), resistance).max()
    rounding = _data_rounding(state, metric)
    # At full rank no component can come, and the data hold the weakest against going.
    weakest = jnp.where(x.rank == min(x.shape), x.s[-1] * jnp.square(metric.least_gain), 0)
    settled = rounding <= _RESOLVED * (mu + weakest)
    return (state.scales.size == 0) | settled & (drift <= _RESOLVED)
