"""What rounding leaves of a fit, and how to get the most from it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import column_norms, divide, eps
from jaxsvt._base.lowrank import Factored, distance
from jaxsvt._base.tree import Tree, select
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import determined
from jaxsvt._solvers.engine.algorithm import Algorithm
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.steps.continuation import Penalised, least_penalty
from jaxsvt._solvers.steps.proximal import weakest
from jaxsvt._threshold.subspace import resolvable

_FIRST_SPAN, _LAST_SPAN = 16, 512


def is_sharp(state: Penalised, problem: Problem) -> Array:
    """Whether the penalty stands clear of the rounding of the data, and of that of their SVD."""
    scales, mu, sides = state.scales, state.mu_final, sum(size**-0.5 for size in problem.shape)
    blur = eps(problem.dtype) * scales.size * scales.peak**0.5 * sides
    threshold, largest = state.delta * mu, scales.norm(lax.stop_gradient(state.x).factors()[0])
    kept = resolvable(threshold, largest) <= threshold
    return (scales.size == 0) | kept & (blur <= 1e-2 * mu) & (mu > 1.01 * least_penalty(scales))


def is_recovered(state: Penalised, problem: Problem, misfit: Array, rounding: float) -> Array:
    """Whether the data are those of one matrix of this rank, up to `rounding` times their own.

    No other fit of this rank is near, so a penalty too small to act loses nothing.
    """
    scales, rank, grain = state.scales, state.search.rank, eps(problem.dtype) * state.scales.size
    left, _ = lax.stop_gradient(state.x).factors()
    sizes = column_norms(left / scales.unit) * scales.unit * scales.mean**0.5
    # A component must stand far above the rounding, or be a part of it.
    clear = jnp.all((sizes > 1e3 * grain) | (sizes <= rounding * grain))
    shrinkage = 3 * state.mu_final * jnp.sqrt(rank.astype(grain.dtype) / scales.mean)
    return determined(rank, scales, problem) & clear & (misfit <= rounding * grain + shrinkage)


def is_delicate(state: State, problem: Problem, tol: Array) -> Array:
    """False for a fit that the data determine twice over, whose derivative needs no more digits."""
    return ~((state.residual < tol) & (weakest(state.search.rank, problem, state.scales) > 0.3))


def to_the_limit(algorithm: Algorithm, problem: Problem) -> Algorithm:
    """For a default `tol` in float32, which has to be loose enough for every run to reach it.

    Most runs can do far better, and a derivative needs that to tell which components and which
    constraints are active.
    """
    single = problem.real_dtype == jnp.float32
    return algorithm._replace(lingers=is_delicate) if single else algorithm


class Lull(Tree):
    """The steps since single ones became too short to tell from rounding.

    Slow progress adds up over them and rounding does not, so their sum still measures it.
    """

    anchor: Factored
    steps: Array
    span: Array  # The steps after which to take a new anchor.
    reach: Array  # How far a constant gradient would have carried them, in single steps.
    speed: Array

    @classmethod
    def at(cls, x: Factored, zero: Array) -> "Lull":
        return cls(lax.stop_gradient(x), zero, zero + _FIRST_SPAN, zero, zero)

    @property
    def is_long(self) -> Array:
        """By now it is rounding that turns the steps, so momentum should not restart."""
        return self.span > _FIRST_SPAN

    @property
    def is_longest(self) -> Array:
        return self.span >= _LAST_SPAN

    def after(self, x: Factored, beta: Array, quiet: Array, unit: Array) -> tuple["Lull", Array]:
        """The lull with one more step, and the mean length of its steps."""
        x, speed = lax.stop_gradient(x), 1 + beta * self.speed
        longer = self.replace(steps=self.steps + 1, reach=self.reach + speed, speed=speed)
        length = divide(distance(x, self.anchor, unit), longer.reach)
        fresh = Lull.at(x, 0 * speed).replace(speed=speed)
        again = fresh.replace(span=jnp.minimum(2 * self.span, _LAST_SPAN))
        return select(quiet, select(longer.steps >= self.span, again, longer), fresh), length
