"""The iteration of `svt`, and the interface of the rules that steer it."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.tree import Tree
from jaxsvt._problems import Problem
from jaxsvt._solvers.constraints.cones import Cones, length
from jaxsvt._solvers.engine.state import State
from jaxsvt._threshold import shrink


class SVTState(State):
    """Besides what every state holds: the dual variable `y`, `tau` and the step size `delta`."""

    y: Any
    tau: Array
    delta: Array
    cones: Cones
    rule: "StepRule"
    noise: Array | None
    stages: Array | None  # How many more times `tau` doubles.

    @property
    def like_b(self) -> Array | None:
        return self.cones.like_b(self.y)


def ascend(state: SVTState, problem: Problem, most: Array | None = None) -> tuple[SVTState, Any]:
    """Threshold the dual variable, then move it along the slack. Also returns the direction.

    That vanishes only if `x` is feasible and `y` is complementary to it, so it gives the error.
    """
    cones, scales = state.cones, state.scales
    x, search = shrink(
        cones.negative_gradient(state.y, state.x, problem), state.tau, state.search, most=most
    )
    residual = problem.b - problem.apply(x)
    y, direction = cones.ascend(state.y, cones.slack(x, residual, problem), state.delta)

    direction = lax.stop_gradient(direction)
    inexact = (
        search.error if most is None else jnp.where(most < search.capacity.width, 0, search.error)
    )
    error = jnp.maximum(length(direction, scales), inexact * jnp.sqrt(scales.mean))
    residual, error = map(scales.relative, (scales.norm(residual), error))
    new = state.replace(x=x, y=y, search=search, residual=residual, error=lax.stop_gradient(error))
    return new, direction


class StepRule(Tree, abc.ABC):
    """How `svt` steps, and what it must remember to do so."""

    @abc.abstractmethod
    def step(self, state: SVTState, problem: Problem) -> SVTState:
        """The next state. `self` is `state.rule`."""

    @property
    def adapts(self) -> bool:
        """Whether `delta` is the rule's to change."""
        return False

    def settled(self, y: Any) -> Any:
        """The dual variable, without any momentum that the rule has added to it."""
        return y

    def restarted(self, y: Any, delta: Array) -> "StepRule":
        """The rule at a new `y`, with what it has learned forgotten."""
        return self


class Paper(StepRule):
    """Cai, Candès and Shen's: the iteration as it is, at a fixed `delta`."""

    def step(self, state: SVTState, problem: Problem) -> SVTState:
        return ascend(state, problem)[0]
