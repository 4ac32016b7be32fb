"""The update of `x`: one inexact Newton step on `f(x) + Σ ρᵢ/2 ‖Lᵢx - zᵢ‖²`.

If its Hessian is diagonal, as for `fit` with unfoldings, Hankel matrices or patches, the first
step of the preconditioned conjugate gradients is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import eps, squared
from jaxsvt._base.implicit import solve_hermitian
from jaxsvt._base.loops import alike, while_loop
from jaxsvt._base.tree import (
    Tree,
    add_scaled,
    inner,
    largest_unit,
    multiply,
    random_probes,
    scale,
    subtract,
    zeros_like,
)
from jaxsvt._solvers.derivatives.krylov import conjugate_gradients
from jaxsvt._solvers.splitting.probes import scaled
from jaxsvt._terms.base import Map
from jaxsvt._terms.objective import Objective, summed

_FORCING = 0.02  # The share of the gradient that a Newton step may leave.
_DIGITS = 0.8  # The share of the digits that an exact one gets right.
_INEXACT_STEPS = 200  # Of the conjugate gradients. The next step goes on from where they end.
_EXACT_STEPS = 2000
_PROBES = 8  # For the diagonal. They estimate a dense row's norm to within about a quarter.
_BACKTRACKS = 24  # Each quarters the step: enough for one that only the damping bounds.


class Subproblem(Tree):
    objective: Objective
    rho: Array
    z: list[Any]
    damping: Array  # Added to the Hessian, which without it could be singular.

    def gradient(self, x: Any) -> Any:
        residuals = subtract(self.objective.images(x), self.z)
        return summed(self.objective.gradients(x) + self._pulls(residuals, x), x)

    def _pulls(self, residuals: list[Any], like: Any) -> list[Any]:
        return self.objective.adjoints(list(map(scale, self.rho, residuals)), like)

    def hessian(self, x: Any) -> Map:
        """The damped Hessian, as a function."""
        smooth = self.objective.hessian(x)

        def product(d: Any) -> Any:
            pulls = self._pulls(self.objective.images(d), x)
            return summed([smooth(d), scale(self.damping, d), *pulls], x)

        return product

    def preconditioner(self, x: Any, typical: Array) -> Any:
        """`1 / √d` for the norms `d` of the Hessian's rows, which are of about a `typical` size.

        Random probes estimate them, and do so exactly if the Hessian is diagonal.
        """
        hessian = self.hessian(x)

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


class _Trial(NamedTuple):
    length: Array
    accepted: Array
    trials: Array


def _length(problem: Subproblem, x: Any, gradient: Any, step: Any, inverse: Array) -> Array:
    """The first of 1, ¼, 1/16, ... at which the step does not overshoot, or else zero."""
    direction = scale(inverse, step)
    descent = -inner(scale(inverse, gradient), direction)

    def backtrack(last: _Trial) -> _Trial:
        # The slope judges a step: near the answer, a fall in the value is lost in rounding.
        length = last.length / 4
        there = add_scaled(x, length, step)
        slope = inner(scale(inverse, problem.gradient(there)), direction)
        accepted = (slope <= descent / 2) & problem.objective.admits(there)
        # No shorter step mends a direction that is NaN, so that is left to the status.
        return _Trial(length, accepted | jnp.isnan(descent), last.trials + 1)

    first = _Trial(jnp.full_like(inverse, 4), jnp.array(False), jnp.int32(0))
    last = while_loop(lambda t: ~t.accepted & (t.trials < _BACKTRACKS), backtrack, first)
    return jnp.where(last.accepted, last.length, 0)


def update(
    problem: Subproblem, x: Any, scaling: Any, inverse: Array, exact: bool
) -> tuple[Any, Array]:
    """The next `x`, and whether the Hessian was seen to be indefinite.

    `scaling` is the `preconditioner`, and `inverse` is `ModelScales.inverse_unit`. If it is
    `exact`, Newton's system is solved to rounding error, and the step has its own derivative.
    """
    gradient, hessian = problem.gradient(x), problem.hessian(x)

    def solve(hessian: Map, rhs: Any) -> tuple[Any, Array]:
        rhs = multiply(scaling, rhs)
        unit = largest_unit(rhs) if exact else 1 / inverse
        rhs = scale(1 / unit, rhs)
        share = eps(unit.dtype) ** _DIGITS if exact else _FORCING
        goal = share * jnp.sqrt(inner(rhs, rhs))
        steps = _EXACT_STEPS if exact else _INEXACT_STEPS
        found = conjugate_gradients(scaled(hessian, scaling), rhs, goal, steps)
        return multiply(scaling, scale(unit, found.x)), found.indefinite

    scaling, inverse = lax.stop_gradient((scaling, inverse))
    rhs = scale(-1, gradient)
    step, indefinite = solve_hermitian(hessian, rhs, solve) if exact else solve(hessian, rhs)
    length = _length(*lax.stop_gradient((problem, x, gradient, step)), inverse)
    return add_scaled(x, length, step), indefinite
