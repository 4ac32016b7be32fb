"""The rules of `svt` that add momentum and guard the step size."""

from typing import Any, Self

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.tree import add_scaled, select
from jaxsvt._problems import Problem
from jaxsvt._solvers.constraints.cones import length, overlap
from jaxsvt._solvers.engine.guard import Guard, Signs
from jaxsvt._solvers.steps.ascent import StepRule, SVTState, ascend
from jaxsvt._solvers.steps.proximal import nesterov, weakest

_GUARD = Guard(failed=0.5, strained=0.85, easy=1.02, measured=True)
# Each bad sign also lowers a ceiling for good, so that the step ends up safe if they go on.
_CEILING = Guard(failed=0.8, strained=0.98)


class Accelerated(StepRule):
    """Momentum that restarts when it points downhill.

    A step that is too long shows as a direction that flips from one step to the next, or soars.
    """

    previous: Any  # The last projected dual variable, before momentum was added.
    direction: Any
    size: Array  # The direction's length, in the data's unit.
    best: Array  # Its least value since it last soared.
    ceiling: Array  # On the step size.
    age: Array

    @classmethod
    def at_rest(cls, y: Any, delta: Array, *more: Array) -> Self:
        zero = jnp.zeros_like(delta)
        return cls(y, optax.tree.zeros_like(y), zero, zero + jnp.inf, 3 * delta, zero, *more)

    @property
    def adapts(self) -> bool:
        return True

    def settled(self, y: Any) -> Any:
        return self.previous

    def restarted(self, y: Any, delta: Array) -> Self:
        return self.at_rest(y, delta)

    def step(self, state: SVTState, problem: Problem) -> SVTState:
        return self._accelerate(state.y, *ascend(state, problem))

    def _accelerate(self, before: Any, state: SVTState, direction: Any) -> SVTState:
        scales, cones = state.scales, state.cones
        size, travel = (
            length(direction, scales) / scales.unit,
            optax.tree.sub(state.y, self.previous),
        )
        flips = overlap(direction, self.direction, scales) < -0.2 * size * self.size
        soars = (size > 4 * self.best) | flips & (size > 1.5 * self.size)
        restart = soars | ~flips & (overlap(direction, travel, scales) < 0)
        age = jnp.where(restart, 0, self.age + 1)

        # A box has two multipliers per entry, and a cone's weight can double its curvature again.
        safe = divide((0.5 if cones.is_equality else 0.25) / len(cones.parts), scales.peak)
        # A sudden rise tells by how much the step is too long. The present one is shortened too.
        signs = Signs(soars, flips, ~flips, jnp.maximum(divide(size, self.size), 1))
        ceiling = _CEILING.adjust(self.ceiling, signs, safe, self.ceiling)
        delta = _GUARD.adjust(state.delta, signs, safe, ceiling)
        shortened = add_scaled(state.y, 1 - delta / state.delta, optax.tree.sub(before, state.y))
        y = select(soars, shortened, state.y)
        best = jnp.where(soars, size, jnp.minimum(size, self.best))
        rule = self.replace(
            previous=y, direction=direction, size=size, best=best, ceiling=ceiling, age=age
        )
        return state.replace(y=add_scaled(y, nesterov(age), travel), delta=delta, rule=rule)


class Recovering(Accelerated):
    """For when recovery, rather than a given `tau`, is the goal: hold a rank that is working.

    On a large, thin pattern the dual variable of some unlucky row can cross the threshold. That
    component is not in the matrix that was sampled, and so stiff that no long step survives it.
    """

    mark: Array
    idle: Array  # Steps since the residual last fell by a tenth, to `mark`.

    @classmethod
    def at_rest(cls, y: Any, delta: Array, *more: Array) -> Self:
        return super().at_rest(y, delta, jnp.full_like(delta, jnp.inf), jnp.int32(0))

    def step(self, state: SVTState, problem: Problem) -> SVTState:
        scales, search, falling, most = state.scales, state.search, self.idle < 8, None
        if not search.room.exact:
            # The run is closing in on a matrix that the data determine twice over.
            ample = weakest(search.rank, problem, scales) > 0.3
            hold = falling & ample & (state.residual < 0.03)
            most = jnp.where(hold, search.rank, search.room.width)
        new, direction = ascend(state, problem, most)
        residual = lax.stop_gradient(new.residual)
        fell = residual < 0.9 * self.mark
        # While the residual falls steadily, more momentum or a longer step would only overshoot.
        calmer = self.replace(
            age=jnp.where(falling, jnp.minimum(self.age, 6), self.age),
            ceiling=jnp.minimum(self.ceiling, divide(1, scales.mean)),
            mark=jnp.where(fell, residual, self.mark),
            idle=jnp.where(fell, 0, self.idle + 1),
        )
        return calmer._accelerate(state.y, new, direction)
