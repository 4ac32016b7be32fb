"""The proximal gradient step `D(Z + δ A*(r))`, and what the methods built on it share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, norm
from jaxsvt._base.lapack import svd_eps
from jaxsvt._base.lowrank import Factored, Whole, combine, distance
from jaxsvt._base.operands import Sum
from jaxsvt._base.tree import Tree, select
from jaxsvt._problems import Problem, Scales
from jaxsvt._problems.base import descent_direction
from jaxsvt._solvers.engine.backtracking import Backtracking, CurvatureTest
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.steps.momentum import nesterov, next_age
from jaxsvt._threshold import Search, shrink

_BACKTRACKING = Backtracking(if_rejected=0.6, if_short=1.1)  # A rejection loses the momentum.
_TEST = CurvatureTest(reject_above=1.3, long_above=1.3, short_below=0.7)
# In eps: the error of an SVD and its product, and what each component adds to that at random.
_SVD_ERROR, _COMPONENT_ERROR = 12, 5
_CEILING = (
    0.9  # A rejected step size is never tried again: the ceiling falls to this fraction of it.
)
_WEAKEST = 0.05  # The least that `weakest` says, where there are too few observations for its law.


class Step(NamedTuple):
    """A step from `Z` to `x`. The last two fields only steer, and carry no derivative."""

    x: Factored
    search: Search
    residual: Array  # b - A(x)
    length: Array  # ‖x - Z‖
    curvature_ratio: Array  # δ‖A(x - Z)‖² / ‖x - Z‖²: the objective falls if this is below two.


def proximal_step(
    problem: Problem,
    scales: Scales,
    z: Factored,
    residual: Array,
    delta: Array,
    threshold: Array,
    search: Search,
    hard: bool = False,
    most: Array | None = None,
    steps: Array | None = None,
) -> Step:
    """The last four arguments are those of `shrink`."""
    y = Sum(z, descent_direction(problem, z, residual, delta))
    x, search = shrink(y, threshold, search, hard, most, steps)
    after = problem.b - problem.apply(x)
    new, old, unit = lax.stop_gradient((x, z, scales.unit))
    whole = search.capacity.exact  # Then both have been formed anyway.
    length = norm(new.dense() - old.dense(), unit) if whole else distance(new, old, unit)
    curvature_ratio = delta * jnp.square(divide(scales.norm(after - residual), length))
    return Step(x, search, after, length, lax.stop_gradient(curvature_ratio))


def first_step_size(problem: Problem, scales: Scales) -> Array:
    """A step that suits the fullest row and column: about `1 / p` for an even pattern."""
    rows, cols = problem.sampling_rates()
    densest = jnp.maximum(rows.max(), cols.max())
    return divide(1, jnp.minimum(densest, scales.lipschitz))


def largest_rank(problem: Problem, scales: Scales) -> Array:
    """The largest rank whose degrees of freedom do not outnumber the observations."""
    m, n = (jnp.sum(side > 0).astype(problem.real_dtype) for side in problem.sampling_rates())
    count = jnp.minimum(scales.count, m * n)
    root = 2 * count / (m + n + jnp.sqrt(jnp.square(m - n) + 4 * (m * n - count)))
    return jnp.maximum(jnp.floor(lax.stop_gradient(root) + 1e-3), 1).astype(jnp.int32)


def weakest(rank: Array, problem: Problem, scales: Scales) -> Array:
    """About the least `‖A(D)‖ / (√p ‖D‖)` over changes `D` at this rank, if sampling is random."""
    k = rank.astype(problem.real_dtype)
    return jnp.maximum(1 - jnp.sqrt(k * (sum(problem.shape) - k) / scales.count), _WEAKEST)


class Momentum(Tree):
    previous: Factored
    age: Array  # Steps since the last restart.
    stride: Array  # ‖x - previous‖
    ceiling: Array  # On the step size. Each refused step lowers it, so that refusals end.

    @classmethod
    def at_rest(cls, state: State) -> "Momentum":
        zero = jnp.zeros_like(state.residual)
        return cls(state.x, zero, zero, divide(4, state.scales.mean))


def extrapolated(x: Factored, previous: Factored, beta: Array) -> Factored:
    """`x` with momentum. A user's array did not come from `previous`, and stays as it is."""
    return x if isinstance(x, Whole) else combine(1 + beta, x, -beta, previous)


def accelerated_step(
    problem: Problem,
    state: State,
    momentum: Momentum,
    delta: Array,
    threshold: Array,
    hard: bool = False,
    steady: ArrayLike = False,
) -> tuple[Step, Momentum, Array, Array]:
    """A step with momentum and backtracking: `(step, momentum, next δ, accepted)`.

    The momentum restarts when it overshoots, unless it is to stay `steady`. A step from a user's
    array has no momentum, and is always taken.
    """
    scales, beta = state.scales, nesterov(momentum.age)
    z = extrapolated(state.x, momentum.previous, beta)
    residual = problem.b - problem.apply(z)
    step = proximal_step(problem, scales, z, residual, delta, threshold, state.search, hard)
    safe = divide(1, scales.lipschitz)
    test = _TEST(step.curvature_ratio, delta, safe)
    if isinstance(z, Whole):
        delta = _BACKTRACKING.adjust(delta, test, safe, momentum.ceiling)
        rested = momentum.replace(previous=step.x, age=0 * beta, stride=0 * beta)
        return step, rested, delta, jnp.array(True)
    accepted = ~test.rejected
    stride = distance(*lax.stop_gradient((step.x, state.x, scales.unit)))
    # By the law of cosines, which needs no vectors.
    alignment = jnp.hypot(step.length, stride) - beta * momentum.stride
    age = next_age(momentum.age, jnp.where(steady, 0, alignment), test.rejected)
    ceiling = jnp.where(accepted, momentum.ceiling, jnp.maximum(_CEILING * delta, safe))
    delta = _BACKTRACKING.adjust(delta, test, safe, ceiling)
    kept = state.search.replace(basis=step.search.basis)
    step = step._replace(
        x=select(accepted, step.x, state.x), search=select(accepted, step.search, kept)
    )
    return step, Momentum(state.x, age, stride, ceiling), delta, accepted


def optimality(step: Step, delta: Array, mu: Array, scales: Scales) -> tuple[Array, Array]:
    """How far a step is from the minimum at `mu`, and the least that rounding lets that be.

    The gradient mapping is measured against the penalty's own gradient. Against the data it would
    pass any matrix that fits them when `mu` is small.
    """
    mu, delta = lax.stop_gradient((mu, delta))
    size = scales.norm(lax.stop_gradient(step.x.factors()[0]))
    root = jnp.sqrt(jnp.maximum(step.search.rank, 1).astype(size.dtype))
    penalty = delta * mu * root
    scale = jnp.where(size > 0, jnp.minimum(penalty, size), penalty)
    rounding = (_SVD_ERROR + _COMPONENT_ERROR * root) * svd_eps(size.dtype) * (size + penalty)
    return divide(step.length + step.search.error, scale), divide(rounding, scale)
