"""Several constraints as one, each rescaled so that a single step size suits them all."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import sqrt, unit_of
from jaxsvt._base.lowrank import Factored
from jaxsvt._base.operands import Operand, Sum
from jaxsvt._base.tree import Tree, add_scaled, inner, scale, static
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.constraints.kinds import Constraint, Curved, Equal, SpectralBall


def length(tree: Any, scales: Scales) -> Array:
    """The norm of a dual variable or a slack."""
    return scales.unit * sqrt(overlap(tree, tree, scales))


def overlap(a: Any, b: Any, scales: Scales) -> Array:
    """The inner product of two of them, in the data's unit so that it cannot overflow."""
    return inner(scale(1 / scales.unit, a), scale(1 / scales.unit, b))


class Cones(Tree):
    """A dual variable `y` is that of the one constraint, or a tuple with one for each."""

    parts: tuple[Constraint, ...]
    weights: tuple[Array, ...]  # Each slack is multiplied by its weight.
    thresholding: str = static()  # How a projection does it.

    @property
    def is_equality(self) -> bool:
        return len(self.parts) == 1 and isinstance(self.parts[0], Equal)

    @property
    def is_curved(self) -> bool:
        return any(isinstance(part, Curved) for part in self.parts)

    def _each(self, y: Any) -> Iterable[tuple[Constraint, Array, Any]]:
        return zip(self.parts, self.weights, y if len(self.parts) > 1 else (y,), strict=True)

    def _join(self, items: Iterable[Any]) -> Any:
        joined = tuple(items)
        return joined if len(joined) > 1 else joined[0]

    def like_b(self, y: Any) -> Array | None:
        """A part of the dual variable that has a number for each observation, if there is one."""
        duals = [d for part, _, d in self._each(y) if not isinstance(part, SpectralBall | Curved)]
        return next(iter(jax.tree.leaves(duals)), None)

    def slack(self, x: Factored, residual: Array, problem: Problem) -> Any:
        pairs = zip(self.parts, self.weights, strict=True)
        return self._join(scale(w, part._slack(x, residual, problem)) for part, w in pairs)

    def negative_gradient(self, y: Any, x: Factored, problem: Problem) -> Operand:
        """The matrix whose thresholding minimises the Lagrangian, linearised at `x`."""
        parts = (
            part._negative_gradient(scale(w, dual), x, problem) for part, w, dual in self._each(y)
        )
        return functools.reduce(Sum, parts)

    def ascend(self, y: Any, slack: Any, delta: Array) -> tuple[Any, Any]:
        """The projected step from `y`, and its direction, which is zero at the optimum.

        The direction is `(new - y) / delta`, written so that a large `y` cannot round it away.
        """
        moved = add_scaled(y, delta, slack)
        new = self._join(
            part._project(dual, delta * w, self.thresholding) for part, w, dual in self._each(moved)
        )
        return new, jax.tree.map(lambda g, a, b: g + (a - b) / delta, slack, new, moved)

    def cost(self, y: Any) -> Array:
        return jnp.asarray(sum(part._cost(scale(w, dual)) for part, w, dual in self._each(y)))

    def balanced(
        self, y: Any, x: Factored, problem: Problem, scales: Scales
    ) -> tuple["Cones", Any]:
        """Weights that suit `x`, and `y` expressed in them. Powers of two carry no derivative."""
        weights, duals = [], []
        for part, old, dual in self._each(y):
            gain = part._gain(dual, x, problem, scales)
            weights.append(jnp.where(gain > 0, 1 / unit_of(gain * 0.7), old))
            duals.append(scale(old / weights[-1], dual))
        return self.replace(weights=tuple(weights)), self._join(duals)
