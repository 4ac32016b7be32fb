"""The update of `x`: one inexact Newton step on `f(x) + Σ ρᵢ/2 ‖Lᵢx - zᵢ‖²`.

If its Hessian is diagonal, as for `fit` with unfoldings, Hankel matrices or patches, the first
step of the preconditioned conjugate gradients is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import eps, squared
from jaxsvt._base.implicit import implicit
from jaxsvt._base.loops import alike, while_loop
from jaxsvt._base.reductions import inners
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._base.tree import (
    Tree,
    add_scaled,
    largest_unit,
    multiply,
    random_probes,
    scale,
    subtract,
    zeros_like,
)
from jaxsvt._solvers.derivatives.krylov import conjugate_gradients
from jaxsvt._terms.base import Map
from jaxsvt._terms.objective import Objective, summed

_FORCING = 0.02  # The share of the gradient that a Newton step may leave.
_DIGITS = 0.6  # The share of the digits that the solve for an unrolled derivative gets right.
_PROBES = 8  # For the diagonal. They estimate a dense row's norm to within about a quarter.
_BACKTRACKS = 24  # Each quarters the step: enough for one that only the damping bounds.


class Subproblem(Tree):
    objective: Objective
    rho: Array
    z: list[Any]
    damping: Array  # Added to the Hessian, which without it could be singular.

    def gradient(self, x: Any) -> Any:
        parts = zip(self.rho, self.objective.images(x), self.z, strict=True)
        pulls = self.objective.adjoints([scale(rho, subtract(y, z)) for rho, y, z in parts], x)
        return summed(self.objective.gradients(x) + pulls, x)

    def linearized(self, x: Any) -> tuple[Any, Map]:
        """The gradient, and the damped Hessian as a function."""
        gradient, hessian = jax.linearize(self.gradient, x)
        return gradient, lambda d: add_scaled(hessian(d), self.damping, d)

    def preconditioner(self, x: Any, typical: Array) -> Any:
        """`1 / √d` for the norms `d` of the Hessian's rows, which are of about a `typical` size.

        Random probes estimate them, and do so exactly if the Hessian is diagonal.
        """
        _, hessian = self.linearized(x)

        def add(seed: Array, squares: Any) -> Any:
            probe = alike(random_probes(x, seed), x)
            image = scale(1 / typical, hessian(probe))
            return jax.tree.map(
                lambda s, a, z: s + squared(a) / (_PROBES * squared(z)), squares, image, probe
            )

        zeros = alike(jax.tree.map(jnp.real, zeros_like(x)), x)
        least = jnp.square(self.damping / typical)
        squares = lax.fori_loop(0, _PROBES, add, zeros)
        return jax.tree.map(lambda s: lax.rsqrt(typical * jnp.sqrt(jnp.maximum(s, least))), squares)


def _preconditioned(hessian: Map, scaling: Any) -> Map:
    return lambda w: multiply(scaling, hessian(multiply(scaling, w)))


class _Trial(NamedTuple):
    length: Array
    accepted: Array
    trials: Array


def _newton_step(problem: Subproblem, x: Any, scaling: Any, inverse: Array) -> tuple[Any, Array]:
    gradient, hessian = problem.linearized(x)
    rhs = scale(-inverse, multiply(scaling, gradient))
    found, indefinite = conjugate_gradients(_preconditioned(hessian, scaling), rhs, _FORCING)
    direction = multiply(scaling, found)

    def backtrack(last: _Trial) -> _Trial:
        # The slope judges a step: near the answer, a fall in the value is lost in rounding.
        length = last.length / 4
        there = add_scaled(x, length / inverse, direction)
        slope, descent = inners((scale(inverse, problem.gradient(there)), direction), (rhs, found))
        accepted = (slope <= descent / 2) & problem.objective.admits(there)
        # No shorter step mends a direction that is NaN, so that is left to the status.
        return _Trial(length, accepted | jnp.isnan(descent), last.trials + 1)

    first = _Trial(jnp.full_like(inverse, 4), jnp.array(False), jnp.int32(0))
    last = while_loop(lambda t: ~t.accepted & (t.trials < _BACKTRACKS), backtrack, first)
    return add_scaled(x, jnp.where(last.accepted, last.length, 0) / inverse, direction), indefinite


def _as_the_minimiser(problem: Subproblem, x: Any, scaling: Any, inverse: Array) -> Any:
    """For derivatives, the step counts as exact."""
    problem_at_rest, x, scaling, inverse = lax.stop_gradient((problem, x, scaling, inverse))
    new, indefinite = _newton_step(problem_at_rest, x, scaling, inverse)

    def solve(hessian: Map, rhs: Any) -> Any:
        unit = largest_unit(rhs := multiply(scaling, rhs))
        matrix, tol = _preconditioned(hessian, scaling), eps(unit.dtype) ** _DIGITS
        found, _ = conjugate_gradients(matrix, scale(1 / unit, rhs), tol)
        return scale(unit, multiply(scaling, found))

    def equations(x: Any) -> Any:
        return add_scaled(problem.gradient(x), problem_at_rest.damping, subtract(x, new))

    return implicit(equations, new, solve), indefinite


@differentiate_as(_as_the_minimiser)
def update(problem: Subproblem, x: Any, scaling: Any, inverse: Array) -> tuple[Any, Array]:
    """The next `x`, and whether the Hessian was seen to be indefinite.

    `scaling` is the `preconditioner`, and `inverse` is `ModelScales.inverse_unit`.
    """
    return _newton_step(problem, x, scaling, inverse)
