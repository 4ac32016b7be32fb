"""The rule of `svt` when a constraint is curved, so that `X` has no closed form.

The step is `y ← project(y + δ slack(X))` as ever, but `X` minimises the Lagrangian at the new `y`
and not the old: the method of multipliers, which is stable for every `δ` and so needs no bound on
the constraint's slope. Each call is one accelerated proximal step towards that `X`, and `y` moves
once it is near.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.lapack import svd_eps
from jaxsvt._base.lowrank import Factored, Whole
from jaxsvt._base.operands import Dense
from jaxsvt._base.tree import select, static
from jaxsvt._problems import Problem
from jaxsvt._solvers.constraints.cones import length, overlap
from jaxsvt._solvers.engine.backtracking import Backtracking, StepTest
from jaxsvt._solvers.steps.ascent import StepRule, SVTState
from jaxsvt._solvers.steps.momentum import nesterov, next_age
from jaxsvt._solvers.steps.proximal import extrapolated
from jaxsvt._threshold import shrink

_BACKTRACKING = Backtracking(if_rejected=0.5, if_short=1 / 0.95)
_STEP_SIZES = 1e-12, 10.0  # The range of the inverse stiffness. Only a kink reaches the lower end.
_ROUNDING, _MOST_ROUNDING = (
    8,
    1e-3,
)  # Of a move in eps, and the fraction of the gradient it excuses.
_INNER_TOL = 0.2  # The defect of `X` at which `y` moves, relative to the dual step.
_LONGEST = 100  # The largest `delta`, over the usual one. More makes the inner problem stiff.


class Multipliers(StepRule):
    previous: Factored
    age: Array
    stiffness: Array  # An upper estimate of the constraints' curvature in the Lagrangian.
    slack: Array  # The length of the last dual step's direction.
    adaptive: bool = static()  # Whether `delta` and the weights are ours to change.

    @property
    def adapts(self) -> bool:
        return self.adaptive

    def step(self, state: SVTState, problem: Problem) -> SVTState:
        return _step(self, state, problem)


def _step(inner: Multipliers, state: SVTState, problem: Problem) -> SVTState:
    cones, scales = state.cones, state.scales
    norm = scales.norm

    def force(x: Factored) -> tuple[Array, Any, Array, Array]:
        residual = problem.b - problem.apply(x)
        y, direction = cones.ascend(state.y, cones.slack(x, residual, problem), state.delta)
        slack = length(lax.stop_gradient(direction), scales)
        return cones.negative_gradient(y, x, problem).dense(), y, slack, residual

    beta, kappa = nesterov(inner.age), inner.stiffness
    z = extrapolated(state.x, inner.previous, beta)
    before = force(z)[0]
    operand = Dense((before + kappa * z.dense()) / (1 + kappa))
    x, search = shrink(operand, state.tau / (1 + kappa), state.search)
    after, y, slack, residual = force(x)

    move, change, travel, size, strength = lax.stop_gradient(
        (x.dense() - z.dense(), before - after, x.dense() - state.x.dense(), x.dense(), after)
    )
    size, strength = norm(size), norm(strength)
    rounding = _ROUNDING * svd_eps(problem.dtype) * size
    stride = jnp.maximum(norm(move), rounding) / scales.unit
    curvature = divide(overlap(move, change, scales), jnp.square(stride))
    accepted = curvature <= kappa + 0.5
    # What keeps x from minimising the Lagrangian. A kink drives the stiffness up without end,
    # and must not pass for rounding error.
    defect = norm(change - kappa * move) + (1 + kappa) * search.error
    defect = jnp.maximum(defect - jnp.minimum((1 + kappa) * rounding, _MOST_ROUNDING * strength), 0)
    reach = jnp.sqrt(scales.mean)
    error = jnp.maximum(
        divide(defect, jnp.maximum(strength, defect)),
        divide(slack, jnp.maximum(size * reach, slack)),
    )

    outer = accepted & (defect <= _INNER_TOL * state.delta * reach * slack)
    delta, y = state.delta, select(outer, y, state.y)
    if inner.adaptive:
        slow = outer & (slack > 0.5 * inner.slack) & (delta * scales.mean < _LONGEST)
        delta = jnp.where(slow, 2 * delta, delta)
        cones, y = select(outer, cones.balanced(y, x, problem, scales), (cones, y))
    # The size of the proximal step is the inverse of the stiffness.
    test = StepTest(~accepted, ~accepted, curvature < kappa / 2, kappa)
    if isinstance(state.x, Whole):  # A step from a user's array is always taken.
        state = state.replace(x=x, search=search)
    rule = inner.replace(
        previous=state.x,
        age=next_age(inner.age, overlap(move, travel, scales), ~accepted),
        stiffness=1 / _BACKTRACKING.adjust(1 / kappa, test, *_STEP_SIZES),
        slack=jnp.where(outer, slack, inner.slack),
    )
    new = state.replace(
        x=x, search=search, residual=scales.relative(scales.norm(residual)), error=error
    )
    refused = state.replace(error=jnp.where(jnp.isnan(curvature), jnp.nan, jnp.ones_like(error)))
    return select(accepted, new, refused).replace(y=y, delta=delta, cones=cones, rule=rule)
