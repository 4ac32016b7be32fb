"""The dual steps of `svt`: the paper's, and the same with momentum and a guarded size."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, unit_of
from jaxsvt._base.tree import Tree, select
from jaxsvt._problems import Problem
from jaxsvt._solvers.constraints.cones import Cones, length, overlap
from jaxsvt._solvers.derivatives.krylov import add_scaled
from jaxsvt._solvers.engine.solution import State
from jaxsvt._solvers.steps.proximal import nesterov, weakest
from jaxsvt._threshold import shrink


class SVTState(State):
    """Besides what every state holds: the dual variable `y`, `tau` and the step size `delta`."""

    y: Any
    tau: Array
    delta: Array
    cones: Cones
    control: Any  # None for the paper's iteration.
    noise: Array | None
    stages: Array | None  # How many more times `tau` doubles.
    watch: "Watch | None"  # Only if recovery, rather than a given `tau`, is the goal.


class Acceleration(Tree):
    previous: Any  # The last projected dual variable, before momentum was added.
    direction: Any
    size: Array  # The direction's length, in the data's unit.
    best: Array  # Its least value since it last soared.
    ceiling: Array  # On the step size.
    age: Array


class Watch(Tree):
    """Tells whether the residual is falling at the present rank."""

    mark: Array
    idle: Array  # Steps since the residual last fell by a tenth, to `mark`.

    def after(self, residual: Array) -> "Watch":
        fell = residual < 0.9 * self.mark
        return Watch(jnp.where(fell, residual, self.mark), jnp.where(fell, 0, self.idle + 1))


def _is_recovering(state: SVTState, problem: Problem) -> Array:
    """Whether the run is closing in on a matrix that the data determine twice over.

    On a large, thin pattern the dual variable of some unlucky row can then cross the threshold.
    That component is zero in the answer, but so stiff that no long step survives it.
    """
    assert state.watch is not None
    ample = weakest(state.search.rank, problem, state.scales) > 0.3
    return ample & (state.residual < 0.03) & (state.watch.idle < 8)


def dual_step(state: SVTState, problem: Problem) -> SVTState:
    """Threshold the dual variable, then move it along the slack."""
    cones, scales = state.cones, state.scales
    most, hold = None, jnp.array(False)
    if state.watch is not None and not state.search.room.exact:
        hold = _is_recovering(state, problem)
        most = jnp.where(hold, state.search.rank, state.search.room.width)
    x, search = shrink(cones.pull(state.y, state.x, problem), state.tau, state.search, most=most)
    residual = problem.b - problem.apply(x)
    y, direction = cones.ascend(state.y, cones.slack(x, residual, problem), state.delta)
    # The direction vanishes only if x is feasible and y is complementary to it.
    slack = length(lax.stop_gradient(direction), scales)
    error = jnp.maximum(slack, jnp.where(hold, 0, search.error) * jnp.sqrt(scales.mean))
    new = state.replace(
        x=x,
        y=y,
        search=search,
        residual=scales.relative(scales.norm(residual)),
        error=lax.stop_gradient(scales.relative(error)),
    )
    if state.control is None:
        return new
    if state.watch is not None:
        # While the residual falls steadily, more momentum or a longer step would only overshoot.
        steady = state.watch.idle < 8
        age = jnp.where(steady, jnp.minimum(state.control.age, 6), state.control.age)
        ceiling = jnp.minimum(state.control.ceiling, divide(1, scales.mean))
        new = new.replace(
            control=state.control.replace(age=age, ceiling=ceiling),
            watch=state.watch.after(lax.stop_gradient(new.residual)),
        )
    return _accelerate(new, state.y, lax.stop_gradient(direction), slack / scales.unit)


def _accelerate(state: SVTState, before: Any, direction: Any, size: Array) -> SVTState:
    """Add momentum, which restarts when it points downhill, and adapt the step size.

    A step that is too long shows as a direction that flips from one step to the next, or that
    soars. Each such event also lowers a ceiling for good, so the step ends up safe if they go on.
    The controls change by fixed factors, so derivatives need not pass through them.
    """
    control, scales = state.control, state.scales
    travel = optax.tree.sub(state.y, control.previous)
    flips = overlap(direction, control.direction, scales) < -0.2 * size * control.size
    soars = (size > 4 * control.best) | flips & (size > 1.5 * control.size)
    restart = soars | ~flips & (overlap(direction, travel, scales) < 0)
    age = jnp.where(restart, 0, control.age + 1)

    def by_event(soaring: float, flipping: float, calm: float) -> Array:
        return jnp.where(soars, soaring, jnp.where(flips, flipping, calm)).astype(size.dtype)

    # A box has two multipliers per entry, and a cone's weight can double its curvature again.
    safe = divide((0.5 if state.cones.is_equality else 0.25) / len(state.cones.parts), scales.peak)
    ceiling = jnp.maximum(control.ceiling * by_event(0.8, 0.98, 1.0), safe)
    best = jnp.where(soars, size, jnp.minimum(size, control.best))
    delta = jnp.clip(state.delta * by_event(0.5, 0.85, 1.02), safe, ceiling)
    # A sudden rise tells by how much the step is too long. The present one is shortened too.
    rise = unit_of(jnp.maximum(divide(size, control.size), 1))
    delta = jnp.where(soars, jnp.clip(state.delta / rise, safe, delta), delta)
    shortened = add_scaled(state.y, 1 - delta / state.delta, optax.tree.sub(before, state.y))
    y = select(soars, shortened, state.y)
    return state.replace(
        y=add_scaled(y, nesterov(age), travel),
        delta=delta,
        control=Acceleration(y, direction, size, best, ceiling, age),
    )


def at_rest(y: Any, delta: Array) -> Acceleration:
    zero = jnp.zeros_like(delta)
    return Acceleration(y, jax.tree.map(jnp.zeros_like, y), zero, zero + jnp.inf, 3 * delta, zero)
