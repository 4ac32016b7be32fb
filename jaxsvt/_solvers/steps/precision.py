"""What rounding leaves of a fit, and how to get the most from it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import column_norms, divide, eps
from jaxsvt._base.lowrank import Factored, distance, resolvable
from jaxsvt._base.tree import Tree, select
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import determined
from jaxsvt._solvers.engine.algorithm import Algorithm
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.steps.continuation import Penalised, least_penalty
from jaxsvt._solvers.steps.proximal import weakest

_FIRST_SPAN, _LAST_SPAN = 16, 512  # Steps over which progress is measured. The span doubles.
_ROUNDING_SHARE = 1e-2  # The share of the penalty that the rounding of the data may amount to.
_DISTINCT = 1e3  # A component of so many times the rounding floor is not made of rounding error.
_SHRINKAGE = 3  # The misfit that the penalty causes, as a multiple of that under even sampling.
WELL_DETERMINED = 0.3  # The value of `weakest` at two observations for each degree of freedom.


def is_sharp(state: Penalised, problem: Problem) -> Array:
    """Whether the penalty stands clear of the rounding of the data, and of that of their SVD."""
    scales, mu, sides = state.scales, state.mu_final, sum(size**-0.5 for size in problem.shape)
    noise_edge = eps(problem.dtype) * scales.size * scales.lipschitz**0.5 * sides
    threshold, largest = state.delta * mu, scales.norm(lax.stop_gradient(state.x).factors()[0])
    above_svd = (resolvable(threshold, largest) <= threshold) & (mu > 1.01 * least_penalty(scales))
    return (scales.size == 0) | above_svd & (noise_edge <= _ROUNDING_SHARE * mu)


def is_recovered(state: Penalised, problem: Problem, misfit: Array, rounding: float) -> Array:
    """Whether the data are those of one matrix of this rank, up to `rounding` times their own.

    No other fit of this rank is near, so a penalty too small to act loses nothing.
    """
    scales, rank, floor = state.scales, state.search.rank, eps(problem.dtype) * state.scales.size
    left, _ = lax.stop_gradient(state.x).factors()
    sizes = column_norms(left / scales.unit) * scales.unit * scales.mean**0.5
    # A component must stand far above the rounding, or be a part of it.
    clear = jnp.all((sizes > _DISTINCT * floor) | (sizes <= rounding * floor))
    shrinkage = _SHRINKAGE * state.mu_final * jnp.sqrt(rank.astype(floor.dtype) / scales.mean)
    return determined(rank, scales, problem) & clear & (misfit <= rounding * floor + shrinkage)


def needs_polishing(state: State, problem: Problem, tol: Array) -> Array:
    """False for a fit that the data determine twice over, whose derivative needs no more digits."""
    ample = weakest(state.search.rank, problem, state.scales) > WELL_DETERMINED
    return ~((state.residual < tol) & ample)


def polished(algorithm: Algorithm, problem: Problem) -> Algorithm:
    """For a default `tol` in float32, which has to be loose enough for every run to reach it.

    Most runs can do far better, and a derivative needs that to tell which components and which
    constraints are active.
    """
    single = problem.real_dtype == jnp.float32
    return algorithm.looping(polish=needs_polishing) if single else algorithm


class Stagnation(Tree):
    """The steps since single ones became too short to tell from rounding.

    Slow progress adds up over them and rounding does not, so their sum still measures it.
    """

    anchor: Factored
    steps: Array
    span: Array  # The steps after which to take a new anchor.
    reach: Array  # How far a constant gradient would have carried them, in single steps.
    speed: Array

    @classmethod
    def at(cls, x: Factored, zero: Array) -> "Stagnation":
        return cls(lax.stop_gradient(x), zero, zero + _FIRST_SPAN, zero, zero)

    @property
    def is_long(self) -> Array:
        """By now it is rounding that turns the steps, so momentum should not restart."""
        return self.span > _FIRST_SPAN

    @property
    def is_longest(self) -> Array:
        return self.span >= _LAST_SPAN

    def after(
        self, x: Factored, beta: Array, quiet: Array, unit: Array
    ) -> tuple["Stagnation", Array]:
        """With one more step, and the mean length of its steps."""
        x, speed = lax.stop_gradient(x), 1 + beta * self.speed
        longer = self.replace(steps=self.steps + 1, reach=self.reach + speed, speed=speed)
        length = divide(distance(x, self.anchor, unit), longer.reach)
        fresh = Stagnation.at(x, 0 * speed).replace(speed=speed)
        again = fresh.replace(span=jnp.minimum(2 * self.span, _LAST_SPAN))
        return select(quiet, select(longer.steps >= self.span, again, longer), fresh), length
