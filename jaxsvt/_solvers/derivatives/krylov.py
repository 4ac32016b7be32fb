"""Matrix-free linear solves for derivatives. One that fails gives NaN, for its own member only.

Both take singular systems, as minimisers that tie and multipliers that are not unique bring them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsvt._base.arithmetic import divide, eps, unit_of
from jaxsvt._base.tree import add_scaled, inner, scale
from jaxsvt._solvers.engine.meshes import while_loop

Map = Callable[[Any], Any]
_MAX_STEPS = 10_000


def _unit(tree: Any) -> Array:
    return unit_of(jnp.stack([jnp.max(jnp.abs(a), initial=0) for a in jax.tree.leaves(tree)]))


class _Residuals(NamedTuple):
    x: Any
    r: Any
    z: Any  # The preconditioned residual.
    direction: Any
    image: Any  # Of the direction.
    error: Array  # ⟨r, z⟩
    curvature: Array  # ⟨z, matrix(z)⟩
    steps: Array


def shortest_solution(
    matrix: Map, rhs: Any, precondition: Map, tol: Array, flat: Array, max_steps: int = _MAX_STEPS
) -> tuple[Any, Array]:
    """Apply the pseudo-inverse of a positive semidefinite matrix, by conjugate residuals.

    Conjugate gradients blow up if a part of `rhs` lies in the null space. Here the residual tends
    to that part, and shows it by a curvature below `flat`. Lengths are in the preconditioner's
    metric. Also returns whether there was such a part.
    """
    unit = _unit(rhs)
    r = scale(1 / unit, rhs)
    z, zeros = precondition(r), optax.tree.zeros_like(r)
    enough = tol**2 * inner(r, z)

    def step(c: _Residuals) -> _Residuals:
        image = matrix(c.z)
        curvature = inner(c.z, image)
        beta = divide(curvature, c.curvature)
        direction, image = add_scaled(c.z, beta, c.direction), add_scaled(image, beta, c.image)
        scaled = precondition(image)
        curved = curvature > flat * c.error
        alpha = jnp.where(curved, divide(curvature, inner(image, scaled)), 0)
        r, z = add_scaled(c.r, -alpha, image), add_scaled(c.z, -alpha, scaled)
        x, kept = add_scaled(c.x, alpha, direction), jnp.where(curved, curvature, 0 * curvature)
        return _Residuals(x, r, z, direction, image, inner(r, z), kept, c.steps + 1)

    def unfinished(c: _Residuals) -> Array:
        return (c.error > enough) & ((c.curvature > 0) | (c.steps == 0)) & (c.steps < max_steps)

    first = _Residuals(zeros, r, z, zeros, zeros, inner(r, z), jnp.zeros_like(unit), jnp.int32(0))
    last = while_loop(unfinished, step, first)
    solved = (last.curvature == 0) | (
        last.error <= jnp.maximum(enough, eps(unit.dtype) * first.error)
    )
    # On its way `x` has gathered a multiple of the residual that is left, unless that is rounding.
    singular = (last.curvature == 0) & (
        last.error > jnp.maximum(enough, (1e3 * eps(unit.dtype)) ** 2 * first.error)
    )
    gathered = jnp.where(singular, divide(inner(last.x, last.r), last.error), 0)
    return scale(jnp.where(solved, unit, jnp.nan), add_scaled(last.x, -gathered, last.z)), singular


class _Normal(NamedTuple):
    x: Any
    r: Any
    direction: Any
    error: Array  # The squared norm of the gradient.
    steps: Array


def least_squares(matrix: Map, rhs: Any) -> Any:
    """The shortest least-squares solution of any square system (CGLS)."""
    transpose, unit = jax.linear_transpose(matrix, rhs), _unit(rhs)
    r = scale(1 / unit, rhs)
    (gradient,) = transpose(r)
    first = _Normal(optax.tree.zeros_like(r), r, gradient, inner(gradient, gradient), jnp.int32(0))
    # The normal equations square the condition, so float32 has no digit to spare.
    enough = max(eps(unit.dtype) ** 2 / 10, 1e-24) * first.error

    def step(c: _Normal) -> _Normal:
        image = matrix(c.direction)
        alpha = divide(c.error, inner(image, image))
        r = add_scaled(c.r, -alpha, image)
        (g,) = transpose(r)
        error = inner(g, g)
        direction = add_scaled(g, error / c.error, c.direction)
        return _Normal(add_scaled(c.x, alpha, c.direction), r, direction, error, c.steps + 1)

    last = while_loop(lambda c: (c.error > enough) & (c.steps < _MAX_STEPS), step, first)
    return scale(jnp.where(last.error <= eps(unit.dtype) * first.error, unit, jnp.nan), last.x)
