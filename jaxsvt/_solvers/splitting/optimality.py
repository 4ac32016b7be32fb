"""How far a point of the splitting is from the optimality conditions

    Lᵢx = yᵢ,    ∇f(x) + Σ Lᵢᴴλᵢ = 0,    λᵢ ∈ ∂gᵢ(yᵢ).

A proximal map makes the last one hold. The others are measured afresh, whatever the step did.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps, squared
from jaxsvt._base.lapack import svd_eps
from jaxsvt._base.parts import MEAN_SHARE
from jaxsvt._base.reductions import lengths, stacked, sums
from jaxsvt._base.tree import Tree, multiply, scale, subtract
from jaxsvt._solvers.splitting.scales import ModelScales
from jaxsvt._terms.objective import Objective, summed

_ROUNDING = 4  # The error of a decomposition or a short sum, in eps times the norm of its input.
# As powers of eps: residuals that cancel to the first, under multipliers that exceed every other
# force by the inverse of the second, are taken for a contradiction.
_CANCELLED, _UNBOUNDED = 0.5, 0.75


class Point(NamedTuple):
    x: Any
    v: list[Any]
    y: list[Any]  # The proximal map of `v`,
    inexact: Array  # to within this.
    rho: Array


class Optimality(Tree):
    primal: Array  # The largest ‖Lx - y‖ beyond rounding error, relative to the size of `x`.
    dual: Array  # ‖∇f + ΣLᴴλ‖ beyond rounding error, relative to the size of its parts.
    size: Array  # ‖x‖, but not so far below the data's scale that zero could never be reached.
    contradiction: Array  # Whether the constraints have shown that they cannot all hold.

    @classmethod
    def unknown(cls, scales: ModelScales) -> "Optimality":
        one = jnp.ones_like(scales.length)
        return cls(one, one, scales.length, jnp.array(False))


class _Norms(NamedTuple):
    """Those of a proximal term are times `√ρ inverse_unit`."""

    apart: Array  # Of each Lx - y,
    images: Array  # y,
    pulls: Array  # and v - y.
    slope: Array  # Of the largest gradient, in units of `scales.force_unit`.
    typical: Array  # The root mean square of each leaf of `x`.
    size: Array  # See `Optimality`.
    spread: Array  # The size, without most of the mean.


def _norms(objective: Objective, scales: ModelScales, point: Point, gradients: list[Any]) -> _Norms:
    x, v, y, _, rho = point
    weights, dtype = scales.inverse_unit * jnp.sqrt(rho), rho.dtype
    parts = subtract(objective.images(x), y), y, subtract(v, y)
    terms = [a for trees in parts for a in map(scale, weights, trees)]
    leaves = jax.tree.leaves(scale(1 / scales.length, x))
    whole = *terms, *scale(1 / scales.force_unit, gradients), *leaves
    found = iter(sums([*(jax.tree.map(squared, a) for a in whole), *map(jnp.real, leaves)]))

    def take(count: int) -> Array:
        return stacked(itertools.islice(found, count), dtype)

    apart, images, pulls = (jnp.sqrt(take(len(y))) for _ in parts)
    slope = jnp.sqrt(jnp.max(take(len(gradients)), initial=0))
    squares, totals = take(len(leaves)), take(len(leaves))
    cells = jnp.array([a.size for a in leaves], dtype)
    square = jnp.maximum(squares.sum(), eps(dtype))
    centred = jnp.maximum(square - jnp.sum(totals**2 / cells), MEAN_SHARE**2 * square)
    of_x = (scales.length * jnp.sqrt(a) for a in (squares / cells, square, centred))
    return _Norms(apart, images, pulls, slope, *of_x)


def _dual_residual(
    forces: list[Any], x: Any, scaling: Any, typical: Array, rounding: Array
) -> tuple[Array, Array]:
    """The norm of the forces' sum, less what rounding `x` explains, and that of each force."""

    def unexplained(total: Array, x: Array, scaling: Array, typical: Array) -> Array:
        # Rounding an entry of `x` changes its gradient by that much times the Hessian's row.
        return jnp.maximum(jnp.abs(total) - rounding * (jnp.abs(x) + typical) / scaling, 0)

    leaves = map(jax.tree.leaves, (summed(forces, x), x, scaling))
    left, *each = lengths([list(map(unexplained, *leaves, typical)), *forces])
    return left, stacked(each, left.dtype)


def optimality(objective: Objective, scales: ModelScales, point: Point, scaling: Any) -> Optimality:
    """`scaling` is the preconditioner. Forces are measured in its metric, so that the units of a
    part of `x` do not matter.
    """
    x, v, y, inexact, rho = point
    inverse, gradients, precision = scales.inverse_unit, objective.gradients(x), eps(rho.dtype)
    weights, rounding = inverse * jnp.sqrt(rho), _ROUNDING * svd_eps(rho.dtype)
    norms, inexact = _norms(objective, scales, point, gradients), weights * inexact

    # Rounding error follows the whole size of `y`, and `tol` applies to its spread. Both are taken
    # from `x`, as `y` may be zero, unless `y` is larger, as a sum of like entries is.
    size = jnp.maximum(weights * scales.reach * norms.size, norms.images)
    spread = jnp.maximum(weights * scales.reach * norms.spread, MEAN_SHARE * norms.images)
    primal = jnp.max((norms.apart + inexact - rounding * size) / spread, initial=0)

    forces = gradients + objective.adjoints(list(map(scale, rho, subtract(v, y))), x)
    forces = [scale(inverse, multiply(scaling, force)) for force in forces]
    left, strengths = _dual_residual(forces, x, scaling, norms.typical, rounding * inverse)
    # An inexact proximal map counts against it. The rounding of those maps and of the sum does not.
    left += inexact.sum() - rounding * (jnp.sum(norms.images + norms.pulls) + strengths.sum())
    # A weak force may be all that settles a part of `x`, so the scale lies between the extremes.
    strongest = strengths.max()
    weakest = jnp.min(strengths, initial=strongest, where=strengths > 0)
    dual = divide(jnp.maximum(left, 0), jnp.sqrt(strongest) * jnp.sqrt(weakest))

    # Where constraints contradict each other, `x` comes to rest between them. Their residuals
    # cancel in the second condition, and their multipliers grow without bound.
    at_rest = (primal > precision**_CANCELLED) & (left <= precision**_CANCELLED * norms.apart.sum())
    multipliers = jnp.sum(scales.gain * rho * norms.pulls / weights)
    force = jnp.maximum(scales.force, norms.slope * scales.force_unit)
    unbounded = precision**_UNBOUNDED * multipliers > jnp.maximum(force, scales.force_unit)
    return Optimality(primal, dual, norms.size, at_rest & unbounded)
