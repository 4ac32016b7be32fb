"""A penalty that falls in stages, for the solvers of `min mu‖X‖_* + ½‖A(X) - b‖²`."""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.lowrank import resolvable
from jaxsvt._problems import Problem, Scales
from jaxsvt._problems.base import descent_direction
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.steps.proximal import Step
from jaxsvt._threshold import probe

S = TypeVar("S", bound="Penalised")
_STALE = 64  # A stage is too far ahead if the new data would start at this many times its penalty.


class Penalised(State):
    mu: Array  # The penalty of the current stage.
    mu_final: Array
    delta: Array  # The step size.


def least_penalty(scales: Scales) -> Array:
    """Below this a threshold is lost in the rounding of an SVD."""
    return resolvable(0, scales.size * scales.mean**0.5)


def first_stage(
    problem: Problem, blank: State, mu: Array, delta: Array, share: float
) -> dict[str, Any]:
    """A `Penalised` as a dict: it starts at a `share` of the penalty that leaves `x` as it is."""
    direction = descent_direction(problem, blank.x, blank.misfit(problem))
    top, search = probe(direction, blank.search, steps=5)
    stage = jnp.maximum(share * top, mu)
    return vars(blank) | {"search": search, "mu": stage, "mu_final": mu, "delta": delta}


def resume_stage(fresh: S, earlier: S) -> S:
    """Carry on at the earlier stage, unless the data have changed too much for its penalty."""
    stale = fresh.mu > _STALE * jnp.maximum(earlier.mu, least_penalty(fresh.scales))
    mu = jnp.where(stale, fresh.mu, jnp.maximum(earlier.mu, fresh.mu_final))
    return earlier.replace(mu=mu, mu_final=fresh.mu_final)


def next_stage(state: Penalised, step: Step, finished: Array, factor: ArrayLike) -> Array:
    """The next penalty. It waits while the capacity is too small, if a larger one is to come."""
    finished &= ~step.search.cut | step.search.capacity.last
    lower = state.mu * factor
    last = lower < jnp.maximum(state.mu_final, least_penalty(state.scales))
    return jnp.where(finished, jnp.where(last, state.mu_final, lower), state.mu)


def overall(state: Penalised, error: Array) -> Array:
    """An error within a stage, as it counts towards convergence."""
    return jnp.where(state.mu <= state.mu_final, error, jnp.maximum(error, 1))
