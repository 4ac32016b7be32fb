"""The augmented Lagrangian of `f(x) + Σ gᵢ(Lᵢx)`, minimised over each `yᵢ = Lᵢx`.

With the excess `e(v) = v - prox(v, 1/ρ)`, its gradient is

    ∇f(x) + Σ Lᵢᴴ λᵢ⁺,    λᵢ⁺ = ρᵢ eᵢ(Lᵢx + λᵢ/ρᵢ).

It is convex in `x` if the model is. A minimiser at which `λ⁺ = λ` solves the model, for any ρ.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.tree import Tree, add, multiply
from jaxsvt._terms.base import Map
from jaxsvt._terms.objective import Objective, summed


class Lagrangian(Tree):
    """Its lists have an entry for each term with a proximal map."""

    objective: Objective
    rho: list[Any]  # One for each group of entries that the proximal map couples.
    shifts: list[Any]  # λ / ρ

    def arguments(self, x: Any) -> list[Any]:
        """Each `Lx + λ/ρ`."""
        return add(self.objective.images(x), self.shifts)

    def excesses(self, x: Any) -> list[Any]:
        steps = jax.tree.map(jnp.reciprocal, self.rho)
        parts = zip(self.objective.proximal, self.arguments(x), steps, strict=True)
        return [term.excess(v, step) for term, v, step in parts]

    def pull(self, multipliers: list[Any], like: Any) -> Any:
        """`Σ Lᴴλ`, shaped `like` the unknown."""
        return summed(self.objective.adjoints(multipliers, like), like)

    def gradient(self, x: Any) -> tuple[Any, list[Any]]:
        """The gradient, and the multipliers `λ⁺` that it holds."""
        multipliers = multiply(self.rho, self.excesses(x))
        return summed([*self.objective.gradients(x), self.pull(multipliers, x)], x), multipliers

    def linearized(self, x: Any, denoises: Array) -> tuple[Any, list[Any], Map]:
        """`gradient`, and the Hessian. For a term that `denoises`, it holds the bound `ρ LᴴL`."""
        steps = jax.tree.map(jnp.reciprocal, self.rho)
        parts = zip(self.objective.proximal, self.arguments(x), steps, denoises, strict=True)
        found = [term.linearized_excess(v, step, flag) for term, v, step, flag in parts]
        multipliers = multiply(self.rho, [excess for excess, _ in found])
        smooth = self.objective.hessian(x)

        def hessian(change: Any) -> Any:
            pairs = zip(found, self.objective.images(change), strict=True)
            excesses = [jacobian(image) for (_, jacobian), image in pairs]
            return add(smooth(change), self.pull(multiply(self.rho, excesses), x))

        gradient = summed([*self.objective.gradients(x), self.pull(multipliers, x)], x)
        return gradient, multipliers, hessian

    def stiffness(self, x: Any) -> Map:
        """A bound on the Hessian that takes no decomposition. It is exact for separable terms."""
        steps = jax.tree.map(jnp.reciprocal, self.rho)

        def pull(x: Any) -> Any:
            parts = zip(self.objective.proximal, self.arguments(x), steps, strict=True)
            excesses = [term.excess(v, step) if term.is_separable else v for term, v, step in parts]
            return self.pull(multiply(self.rho, excesses), x)

        smooth = self.objective.hessian(x)
        _, proximal = jax.linearize(pull, x)
        return lambda change: add(smooth(change), proximal(change))
