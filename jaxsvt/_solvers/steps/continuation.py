"""A penalty that falls in stages, for the solvers of `min mu‖X‖_* + ½‖A(X) - b‖²`."""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.lowrank import LowRank
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.implicit import determined, penalised
from jaxsvt._solvers.engine.solution import State
from jaxsvt._solvers.steps.proximal import Step, optimality
from jaxsvt._threshold import probe

S = TypeVar("S", bound="Penalised")


class Penalised(State):
    mu: Array  # The penalty of the current stage.
    mu_final: Array
    delta: Array  # The step size.


def first_stage(
    problem: Problem,
    blank: State,
    mu: Array,
    delta: Array,
    share: float,
    floor: float = 8,
    steps: int = 5,
) -> dict[str, Any]:
    """A `Penalised` as a dict: it starts at a `share` of the penalty that leaves `x` as it is."""
    top, search = probe(problem.adjoint(problem.b - problem.apply(blank.x)), blank.search, steps)
    # Below this the penalty is lost in rounding, and the stages would never end.
    final = jnp.maximum(mu, floor * eps(problem.dtype) * blank.scales.size * blank.scales.mean**0.5)
    stage = jnp.maximum(share * top, final)
    return vars(blank) | {"search": search, "mu": stage, "mu_final": final, "delta": delta}


def resume_stage(fresh: S, earlier: S) -> S:
    """Carry on at the earlier stage, unless the data have changed too much for its penalty."""
    mu = jnp.where(fresh.mu > 64 * earlier.mu, fresh.mu, jnp.maximum(earlier.mu, fresh.mu_final))
    return earlier.replace(mu=mu, mu_final=fresh.mu_final)


def judge(state: Penalised, step: Step, problem: Problem) -> tuple[Array, Array]:
    """The error of a step within its stage, and the error that counts towards convergence."""
    error, floor = optimality(step, state.delta, state.mu, state.scales)
    # With a tiny penalty, rounding hides whether the fit has the least norm. That is harmless only
    # if the data leave no choice among the fits of this rank.
    trusted = (floor < 1e-2) | determined(step.search.rank, state.scales, problem)
    within = jnp.where(error <= floor, 0, error)
    overall = jnp.where(trusted, within, jnp.maximum(error, floor))
    return within, jnp.where(
        state.mu <= state.mu_final, overall, jnp.maximum(overall, state.mu / state.mu_final)
    )


def next_stage(state: Penalised, step: Step, finished: Array, factor: float) -> Array:
    """The next penalty. It waits while the room is too narrow, if a wider one is to come."""
    finished &= ~step.search.cut | step.search.room.last
    return jnp.where(finished, jnp.maximum(state.mu * factor, state.mu_final), state.mu)


def penalised_rule(x: LowRank, state: Any, problem: Problem, options: Any, tol: Array) -> LowRank:
    return penalised(x, state.scales, problem, options.mu, tol)
