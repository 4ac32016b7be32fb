"""The implicit derivative of a minimiser, from its optimality conditions.

With the shifts `uᵢ = λᵢ/ρᵢ`, the answer is a saddle point of the augmented Lagrangian:

    ∇f(x) + Σ Lᵢᴴ ρᵢ eᵢ(Lᵢx + uᵢ) = 0,    ρᵢ (eᵢ(Lᵢx + uᵢ) - uᵢ) = 0.

The Jacobian of these equations is symmetric and indefinite. It is singular where minimisers or
multipliers are not unique.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.implicit import implicit
from jaxsvt._base.parts import part_mean, part_rms
from jaxsvt._base.tangents import known_as, tied
from jaxsvt._base.tree import add, inner, multiply, quotient, subtract
from jaxsvt._solvers.splitting.lagrangian import Lagrangian
from jaxsvt._solvers.splitting.newton import Refinement
from jaxsvt._solvers.splitting.penalty_parameters import field
from jaxsvt._solvers.splitting.probes import equilibrated, jittered, response, scaled
from jaxsvt._solvers.splitting.saddle_system import SaddleSystem, shortest_solution
from jaxsvt._terms.base import Map
from jaxsvt._terms.objective import Objective, summed

# Minimisers tie along a direction whose curvature is below eps to this power, times ‖λ‖ / ‖y‖ of a
# spectral term. That term's curvature is only as accurate as the point at which it is taken.
_TIE = 0.6
_ROUNDING = 10  # Any curvature is rounding error below the square of so many eps.
_SHARED = 0.1  # The share of a part's size that counts for an entry, which has its rounding error.


def _levelled(scaling: Array) -> Array:
    """With one scale for entries of like scales, so that the shortest change is Euclid's."""
    levels = jnp.log2(scaling) / 2
    centre = part_mean(levels)
    return jnp.exp2(2 * (centre + jnp.round(levels - centre)))


def with_derivatives(state: Refinement, objective: Objective) -> tuple[Any, list[Any]]:
    """`x` and `y` of a constant `state`, as functions of the `objective`."""
    fixed, rho = lax.stop_gradient(objective), field(state.parameters, "firm")
    precision = eps(state.tol.dtype)
    root = fixed.clipped(state.x)
    # With these, each proximal map is taken at `y + λ/ρ`, and gives `y`.
    shifts = add(quotient(state.multipliers, rho), subtract(state.y, fixed.images(root)))
    scaling = equilibrated(Lagrangian(fixed, rho, shifts).stiffness(root), state.scaling, root)
    scaling = jax.tree.map(_levelled, scaling)
    scalings = scaling, jax.tree.map(lax.rsqrt, rho)

    def equations(point: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        x, shifts = point
        lagrangian = Lagrangian(objective, rho, shifts)
        excesses = lagrangian.excesses(x)
        forces = [term.gradient(x) for term in objective.smooth]
        forces.append(lagrangian.pull(multiply(rho, excesses), x))
        return tied((summed(forces, x), multiply(rho, subtract(excesses, shifts))))

    def root_of_tie(rho: Array, multiplier: Array, y: Array) -> Array:
        typical = jnp.minimum(rho, divide(part_rms(multiplier), part_rms(y)))
        return jnp.sqrt(precision**_TIE * typical + _ROUNDING / 2 * precision * rho)

    ties = jax.tree.map(root_of_tie, rho, state.multipliers, state.y)

    def flatness(w: Any) -> Array:
        images = zip(
            fixed.proximal, multiply(ties, fixed.images(multiply(scaling, w))), strict=True
        )
        spectral = sum(inner(y, y) for term, y in images if not term.is_separable)
        return (_ROUNDING * precision) ** 2 * inner(w, w) + spectral

    def reach(w: Any) -> list[Any]:
        sizes = multiply(scaling, jax.tree.map(lambda a: jnp.abs(a) + _SHARED * part_rms(a), w))
        images = response(lambda seed: fixed.images(jittered(sizes, w, seed)), w)
        return quotient(fixed.pooled(images), scalings[1])

    hermitian = all(term.is_exact for term in objective.proximal)

    def solve(jacobian: Map, rhs: Any) -> Any:
        system = SaddleSystem(scaled(jacobian, scalings), flatness, reach, hermitian)
        return multiply(scalings, shortest_solution(system, multiply(scalings, rhs)))

    x, _ = implicit(equations, (root, shifts), solve, None if hermitian else solve)
    return known_as((state.x, state.y), (x, objective.images(x)))
