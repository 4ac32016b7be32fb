"""`solve` under any loss: a damped Newton method, whose model is a weighted least-squares fit.

Each step takes one `descent_step` on the model. The damping keeps every prediction from being
pulled further than a `radius`, so a loss needs no bound on its curvature, and may have none.
"""

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps, norm, tamed
from jaxsvt._base.tree import select
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.guard import Guard, Signs
from jaxsvt._solvers.engine.loss import Local, Loss
from jaxsvt._solvers.steps.descent import SolveState, descent_step

_GUARD = Guard(failed=0.25, strained=0.5, easy=3.0)
_FLATTEST = 1e-3  # The least curvature of the model, as a share of the mean.


class NewtonState(SolveState):
    loss: Loss
    radius: Array

    def near(self, problem: Problem) -> Local:
        return self.loss.near(self.model.observe(problem, self.x, self.offsets), problem)


def first_radius(problem: Problem) -> Array:
    """The size of a target, or of a logit if that is more."""
    return jnp.maximum(divide(norm(tamed(problem.b)), norm(problem.root_weights())), 1)


def damped(local: Local, radius: Array, problem: Problem) -> Array:
    """The curvature of the model."""
    root = problem.root_weights()
    curvature = local.curvature + divide(jnp.abs(local.residual), radius * root)
    mean = jnp.sum(curvature * root**2) / jnp.sum(root**2)
    return curvature + jnp.where(mean == 0, 1, _FLATTEST * mean)


def newton_step(state: NewtonState, problem: Problem) -> NewtonState:
    local = state.near(problem)
    curvature = damped(local, state.radius, problem)
    squares, residual = local.squares(problem, curvature)
    scales, precision = squares.scales(), eps(problem.dtype)
    delta = jnp.clip(state.delta, 1 / scales.peak, 1 / scales.mean)
    posed = state.replace(
        scales=scales, delta=delta, residual=scales.relative(scales.norm(residual))
    )
    new = descent_step(posed, squares)

    seen = new.model.observe(problem, new.x, new.offsets)
    move = seen - local.seen
    half, whole = (
        local.residual - state.loss.residual(a, problem) for a in (seen - move / 2, seen)
    )
    # How much more the loss bent than its model, by Simpson's rule. Below two, the objective fell.
    way = divide(move, norm(move))
    strain = divide(jnp.sum((4 * half + whole) * way) / 3, jnp.sum(curvature * move * way))
    rounding = 100 * precision * norm(seen)
    strain = jnp.where(norm(move) <= rounding, 0 * strain, strain)
    signs = Signs(~(strain < 1.7), strain > 1.3, strain < 1.05, strain)
    widest = 1e3 * first_radius(problem)
    radius = _GUARD.adjust(state.radius, signs, 0 * widest, widest)

    # The model's minimum is the loss's own if their slopes agree there.
    grain = 8 * precision * (jnp.abs(local.residual) + curvature * jnp.abs(seen))
    apart = problem.lift(jnp.maximum(jnp.abs(whole - curvature * move) - grain, 0))
    rank = jnp.maximum(new.search.rank, 1).astype(seen.dtype)
    error = jnp.maximum(new.error, divide(norm(apart), posed.level * jnp.sqrt(rank)))
    new = new.replace(
        scales=state.scales,
        error=error,
        residual=state.scales.relative(state.scales.norm(problem.b - seen)),
        carried=new.carried * jnp.sqrt(curvature),
    )
    stuck = ~jnp.isfinite(residual).all() | (radius < precision**2 * widest)
    refused = state.replace(error=jnp.where(stuck, jnp.nan, jnp.ones_like(error)))
    return select(signs.failed | stuck, refused, new).replace(radius=radius)
