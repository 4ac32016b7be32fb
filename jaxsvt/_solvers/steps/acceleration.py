"""The rules of `svt` that add momentum and backtrack."""

from typing import Any, Self

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.reductions import inners
from jaxsvt._base.tree import add_scaled, scale, select
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.backtracking import Backtracking, StepTest
from jaxsvt._solvers.steps.ascent import StepRule, SVTState, ascend
from jaxsvt._solvers.steps.momentum import nesterov, next_age
from jaxsvt._solvers.steps.precision import WELL_DETERMINED
from jaxsvt._solvers.steps.proximal import weakest

_BACKTRACKING = Backtracking(if_rejected=0.5, if_long=0.85, if_short=1.02, by_excess=True)
# Each bad sign also lowers a ceiling for good, so that the step ends up safe if they go on.
_CEILING = Backtracking(if_rejected=0.8, if_long=0.98)
_FLIP = -0.2  # The cosine between two directions below which the second has flipped.
_SOAR, _SOAR_IF_FLIPPED = 4, 1.5  # Its growth over the least length so far, or over the last.
# A residual falls steadily if it has fallen to this fraction within so many steps.
_FALL, _FALL_STEPS = 0.9, 8
_CLOSE, _CALM_AGE = 0.03, 6  # The residual below which a rank is held, and the most momentum then.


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
        travel = optax.tree.sub(state.y, self.previous)
        new, old, moved = scale(1 / scales.unit, (direction, self.direction, travel))
        square, turn, progress = inners((new, new), (new, old), (new, moved))
        size = jnp.sqrt(square)
        flips = turn < _FLIP * size * self.size
        soars = (size > _SOAR * self.best) | flips & (size > _SOAR_IF_FLIPPED * self.size)
        # A flip is answered by a shorter step, and not by a restart.
        age = next_age(self.age, jnp.where(flips, 0, progress), soars)

        # A box has two multipliers per entry, and a cone's weight can double its curvature again.
        safe = divide((0.5 if cones.is_equality else 0.25) / len(cones.parts), scales.lipschitz)
        # A sudden rise tells by how much the step is too long. The present one is shortened too.
        test = StepTest(soars, flips, ~flips, jnp.maximum(divide(size, self.size), 1))
        ceiling = _CEILING.adjust(self.ceiling, test, safe, self.ceiling)
        delta = _BACKTRACKING.adjust(state.delta, test, safe, ceiling)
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
        scales, search, falling, most = state.scales, state.search, self.idle < _FALL_STEPS, None
        if not search.capacity.exact:
            # The run is closing in on a matrix that the data determine twice over.
            ample = weakest(search.rank, problem, scales) > WELL_DETERMINED
            hold = falling & ample & (state.residual < _CLOSE)
            most = jnp.where(hold, search.rank, search.capacity.width)
        new, direction = ascend(state, problem, most)
        residual = lax.stop_gradient(new.residual)
        fell = residual < _FALL * self.mark
        # While the residual falls steadily, more momentum or a longer step would only overshoot.
        calmer = self.replace(
            age=jnp.where(falling, jnp.minimum(self.age, _CALM_AGE), self.age),
            ceiling=jnp.minimum(self.ceiling, divide(1, scales.mean)),
            mark=jnp.where(fell, residual, self.mark),
            idle=jnp.where(fell, 0, self.idle + 1),
        )
        return calmer._accelerate(state.y, new, direction)
