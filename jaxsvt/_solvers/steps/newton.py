"""`solve` under any loss: a damped Newton method, whose model is a weighted least-squares fit.

Each step takes one `descent_step` on the model. The damping keeps every prediction from being
pulled further than a `radius`, so a loss needs no bound on its curvature, and may have none.
"""

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps, norm, tamed, typical_size
from jaxsvt._base.tree import select
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.backtracking import Backtracking, StepTest
from jaxsvt._solvers.engine.loss import Local, Loss
from jaxsvt._solvers.steps.exchange import any_descent_step
from jaxsvt._solvers.steps.solve_state import SolveState

_BACKTRACKING = Backtracking(if_rejected=0.25, if_long=0.5, if_short=3.0)
# Of the curvature ratio: how much more the loss bent than its model. Below two, the objective fell.
_REJECT_ABOVE, _LONG_ABOVE, _SHORT_BELOW = 1.7, 1.3, 1.05
_WIDEST = 1e3  # The largest radius, as a multiple of a typical target or prediction.
_FLATTEST = 1e-3  # The least curvature of the model, as a share of the typical one, at first.
_LEAST_MOVE, _SLOPE_ERROR = 100, 8  # In eps: a move that has a curvature ratio; a slope's rounding.


class NewtonState(SolveState):
    loss: Loss
    radius: Array

    def near(self, problem: Problem) -> Local:
        return self.loss.near(self.model.observe(problem, self.x, self.offsets), problem)


def typical(values: Array, problem: Problem) -> Array:
    """The size of a prediction or a target, from an array laid out like `b`."""
    return divide(norm(tamed(values)), norm(problem.root_weights()))


def first_radius(problem: Problem) -> Array:
    size = typical(problem.b, problem)
    return jnp.where(size > 0, size, 1)


def damped(local: Local, radius: Array, error: Array, problem: Problem) -> Array:
    """The curvature of the model.

    Its floor falls with the `error`, as in Levenberg and Marquardt's method. A fixed one would hold
    back the predictions at which the loss is nearly flat.
    """
    root = problem.root_weights()
    curvature = local.curvature + divide(jnp.abs(local.residual), radius * root)
    usual = typical_size(jnp.where(root > 0, curvature, 0))
    share = jnp.clip(error, eps(root.dtype), _FLATTEST)
    return curvature + jnp.where(usual == 0, 1, share * usual)


def newton_step(state: NewtonState, problem: Problem) -> NewtonState:
    local = state.near(problem)
    curvature = damped(local, state.radius, state.error, problem)
    squares, residual = local.squares(problem, curvature)
    scales, precision = squares.scales(), eps(problem.dtype)
    delta = jnp.clip(state.delta, 1 / scales.lipschitz, 1 / scales.mean)
    posed = state.replace(
        scales=scales, delta=delta, residual=scales.relative(scales.norm(residual))
    )
    new = any_descent_step(posed, squares)

    seen = new.model.observe(problem, new.x, new.offsets)
    move = seen - local.seen
    half, whole = (
        local.residual - state.loss.residual(a, problem) for a in (seen - move / 2, seen)
    )
    # The curvature ratio, by Simpson's rule.
    way = divide(move, norm(move))
    ratio = divide(jnp.sum((4 * half + whole) * way) / 3, jnp.sum(curvature * move * way))
    rounding = _LEAST_MOVE * precision * norm(seen)
    ratio = jnp.where(norm(move) <= rounding, 0 * ratio, ratio)
    test = StepTest(~(ratio < _REJECT_ABOVE), ratio > _LONG_ABOVE, ratio < _SHORT_BELOW, ratio)
    widest = _WIDEST * jnp.maximum(first_radius(problem), typical(local.seen, problem))
    radius = _BACKTRACKING.adjust(state.radius, test, 0 * widest, widest)

    # The model's minimum is the loss's own if their slopes agree there.
    rounding_floor = (
        _SLOPE_ERROR * precision * (jnp.abs(local.residual) + curvature * jnp.abs(seen))
    )
    apart = problem.lift(jnp.maximum(jnp.abs(whole - curvature * move) - rounding_floor, 0))
    rank = jnp.maximum(new.search.rank, 1).astype(seen.dtype)
    error = jnp.maximum(new.error, divide(norm(apart), posed.penalty_scale * jnp.sqrt(rank)))
    new = new.replace(
        scales=state.scales,
        error=error,
        residual=state.scales.relative(state.scales.norm(problem.b - seen)),
        recursive_residual=new.recursive_residual * jnp.sqrt(curvature),
    )
    stuck = ~jnp.isfinite(residual).all() | (radius < precision**2 * widest)
    refused = state.replace(error=jnp.where(stuck, jnp.nan, jnp.ones_like(error)))
    return select(test.rejected | stuck, refused, new).replace(radius=radius)
