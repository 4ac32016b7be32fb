"""The implicit derivative of a minimiser, from the fixed point of the splitting.

With `vᵢ = Lᵢx + uᵢ`, the answer is a saddle point of the proximal augmented Lagrangian:

    ∇f(x) + Σ ρᵢ Lᵢᴴ (vᵢ - prox(vᵢ)) = 0,    ρᵢ (Lᵢx - prox(vᵢ)) = 0.

The Jacobian of these equations is symmetric and indefinite. It is singular where multipliers are
not unique, but the system is then consistent.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.implicit import implicit
from jaxsvt._base.tree import add_scaled, multiply, scale, subtract
from jaxsvt._solvers.derivatives.minres import minimal_residual
from jaxsvt._solvers.splitting.step import MinimizeState
from jaxsvt._terms.base import Map
from jaxsvt._terms.objective import Objective, summed

_ROUNDING = 16  # The Jacobian's error at an exact answer, in eps.
_COARSEST = 1e-5  # A rough answer still has its system solved this well.


def with_derivatives(state: MinimizeState, objective: Objective) -> tuple[Any, list[Any]]:
    """`x` and `y` of a constant `state`, as functions of the `objective`."""
    rho, terms = state.sizes.rho, objective.proximal
    # The Jacobian is only as accurate as the point at which it is taken.
    accuracy = jnp.clip(state.error, _ROUNDING * eps(rho.dtype), _COARSEST)
    symmetric = all(term.is_exact for term in terms)

    def proximal(v: list[Any]) -> list[Any]:
        return [term.prox(a, step) for term, a, step in zip(terms, v, 1 / rho, strict=True)]

    def equations(point: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        x, u = point
        images = objective.images(x)
        v = add_scaled(images, 1, u)
        y = proximal(v)
        forces = objective.adjoints(list(map(scale, rho, subtract(v, y))), x)
        residuals = list(map(scale, rho, subtract(images, y)))
        return summed(objective.gradients(x) + forces, x), residuals

    def solve(jacobian: Map, rhs: Any) -> Any:
        def scaled(point: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            return multiply(state.scaling, point[0]), list(map(scale, lax.rsqrt(rho), point[1]))

        def matrix(point: Any) -> Any:
            return scaled(jacobian(scaled(point)))

        return scaled(minimal_residual(matrix, scaled(rhs), accuracy, symmetric))

    u = lax.stop_gradient(subtract(state.v, objective.images(state.x)))
    x, _ = implicit(equations, (state.x, u), solve, None if symmetric else solve)
    # Each `y` is `Lx`, up to the residual.
    images = objective.images(x)
    moves = subtract(images, lax.stop_gradient(images))
    return x, jax.tree.map(jnp.add, state.y, moves)
