"""Matrix-free linear solves for derivatives. One that fails gives NaN, for its own member only.

Both take singular systems, as minimisers that tie and multipliers that are not unique bring them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsvt._base.arithmetic import divide, eps, unit_of
from jaxsvt._base.loops import while_loop
from jaxsvt._base.reductions import inners
from jaxsvt._base.tree import add_scaled, conj, inner, largest_unit, scale, zeros_like

Map = Callable[[Any], Any]
_MAX_STEPS = 10_000
_NULL_GROWTH = 4  # Once the residual is flat, the multiple of it in the solution may grow so much.
_ROUNDING = 1e3  # A residual of fewer eps, or a curvature of fewer eps², is rounding error.
_REFINEMENT = 1e-2  # The share of the true residual that a second round leaves.


class _Residuals(NamedTuple):
    x: Array
    r: Array
    z: Array  # The preconditioned residual.
    direction: Array
    image: Array  # Of the direction.
    error: Array  # ⟨r, z⟩
    size: Array  # Its first value.
    curvature: Array  # ⟨z, matrix(z)⟩, or zero if no more steps can be taken.
    limit: Array  # On the multiple of `z` in `x`. Infinite until `z` is seen to be flat.
    steps: Array


def _residual_step(
    c: _Residuals, matrix: Map, precondition: Map, rhs: Array, flat: Array
) -> _Residuals:
    """A step of conjugate residuals. The first only forms `r` and `z`, by the same two products."""
    first = c.steps == 0
    product = matrix(jnp.where(first, c.x, c.z))
    curvature, overlap = inners((c.z, product), (c.x, c.r))
    gathered = divide(overlap, c.error)  # The multiple of `z` that `x` holds.
    is_flat = curvature < flat * c.error
    limit = jnp.where(is_flat, jnp.minimum(c.limit, _NULL_GROWTH * gathered), c.limit)
    going = (curvature > _ROUNDING * eps(flat.dtype) ** 2 * c.error) & (gathered < limit)

    beta = divide(curvature, c.curvature)
    direction = add_scaled(c.z, beta, c.direction)
    image = jnp.where(first, rhs - product, add_scaled(product, beta, c.image))
    scaled = precondition(image)
    alpha = jnp.where(going, divide(curvature, inner(image, scaled)), 0)
    fall = jnp.where(first, -1, alpha)  # At first `r` and `z` are zero.
    r, z = add_scaled(c.r, -fall, image), add_scaled(c.z, -fall, scaled)
    x, error, kept = add_scaled(c.x, alpha, direction), inner(r, z), jnp.where(going, curvature, 0)
    size = jnp.where(first, error, c.size)
    return _Residuals(x, r, z, direction, image, error, size, kept, limit, c.steps + 1)


class _Refinement(NamedTuple):
    x: Array
    goal: Array  # For ⟨r, z⟩ in the next round.
    singular: Array
    rounds: Array


def shortest_solution(
    matrix: Map, rhs: Any, precondition: Map, tol: Array, flat: Array, max_steps: int = _MAX_STEPS
) -> tuple[Any, Array]:
    """Apply the pseudo-inverse of a positive semidefinite matrix, by conjugate residuals.

    Conjugate gradients blow up if a part of `rhs` lies in the null space. Here the residual tends
    to that part, and shows it by a curvature below `flat`. The steps then go on only to clean up
    the rest, and end as soon as they start to invert that part too. Lengths are in the
    preconditioner's metric. Also returns whether there was such a part.

    On an ill-conditioned matrix, rounding parts the recursive residual from the true one. A second
    round then solves for the true one: iterative refinement.
    """
    # On one flat array each operation is one kernel to compile, and not one for each leaf.
    rhs, unflatten = ravel_pytree(rhs)
    matrix, precondition = (
        lambda a, fn=fn: ravel_pytree(fn(unflatten(a)))[0] for fn in (matrix, precondition)
    )
    unit = unit_of(rhs)
    rhs, precision, zero = scale(1 / unit, rhs), eps(unit.dtype), jnp.zeros_like(unit)

    def one_round(before: _Refinement) -> _Refinement:
        refining = before.rounds > 0
        share = jnp.square(jnp.where(refining, _REFINEMENT, tol))

        def unfinished(c: _Residuals) -> Array:
            going = (c.error > jnp.maximum(share * c.size, before.goal)) & (c.steps <= max_steps)
            return (c.steps == 0) | going & ((c.curvature > 0) | (c.steps == 1))

        zeros = (jnp.zeros_like(rhs),) * 4
        first = _Residuals(before.x, *zeros, zero, zero, zero, zero + jnp.inf, jnp.int32(0))
        last = while_loop(
            unfinished, lambda c: _residual_step(c, matrix, precondition, rhs, flat), first
        )

        left, ended = divide(last.error, last.size), last.limit < jnp.inf
        singular = ended & (left > jnp.maximum(tol, _ROUNDING * precision) ** 2) & ~refining
        gathered = jnp.where(singular, divide(inner(last.x, last.r), last.error), 0)
        solved = ended | (last.curvature == 0) | (left <= jnp.maximum(share, precision)) | refining
        x = jnp.where(solved, add_scaled(last.x, -gathered, last.z), jnp.nan)
        return _Refinement(
            x, jnp.square(tol / _REFINEMENT) * last.size, singular, before.rounds + 1
        )

    first = _Refinement(jnp.zeros_like(rhs), zero, jnp.array(False), jnp.int32(0))
    last = while_loop(lambda last: (last.rounds < 2) & ~last.singular, one_round, first)
    return unflatten(scale(unit, last.x)), last.singular


class _Gradients(NamedTuple):
    x: Any
    r: Any
    direction: Any
    error: Array  # The squared norm of the gradient.
    steps: Array


def least_squares(matrix: Map, rhs: Any) -> Any:
    """The shortest least-squares solution of any square system (CGLS)."""
    transpose, unit = jax.linear_transpose(matrix, rhs), largest_unit(rhs)

    def adjoint(r: Any) -> Any:
        return conj(transpose(conj(r))[0])

    r = scale(1 / unit, rhs)
    gradient = adjoint(r)
    first = _Gradients(
        optax.tree.zeros_like(r), r, gradient, inner(gradient, gradient), jnp.int32(0)
    )
    # The normal equations square the condition, so float32 has no digit to spare.
    enough = max(eps(unit.dtype) ** 2 / 10, 1e-24) * first.error

    def step(c: _Gradients) -> _Gradients:
        image = matrix(c.direction)
        alpha = divide(c.error, inner(image, image))
        r = add_scaled(c.r, -alpha, image)
        g = adjoint(r)
        error = inner(g, g)
        direction = add_scaled(g, error / c.error, c.direction)
        return _Gradients(add_scaled(c.x, alpha, c.direction), r, direction, error, c.steps + 1)

    last = while_loop(lambda c: (c.error > enough) & (c.steps < _MAX_STEPS), step, first)
    return scale(jnp.where(last.error <= eps(unit.dtype) * first.error, unit, jnp.nan), last.x)


class Conjugate(NamedTuple):
    x: Any
    residual: Any
    direction: Any
    square: Array  # Of the residual.
    curvature: Array  # Along the last direction.
    steps: Array

    @property
    def indefinite(self) -> Array:
        return self.curvature < 0


def conjugate_gradients(matrix: Map, rhs: Any, goal: Array, max_steps: int) -> Conjugate:
    """A descent direction from a Hessian of norm near one, with a residual of length `goal`.

    At negative curvature it takes one more step, as if that were positive, and ends.
    """

    def step(last: Conjugate) -> Conjugate:
        image = matrix(last.direction)
        curvature = inner(last.direction, image)
        alpha = divide(last.square, jnp.abs(curvature))
        x = add_scaled(last.x, alpha, last.direction)
        residual = add_scaled(last.residual, -alpha, image)
        square = inner(residual, residual)
        direction = add_scaled(residual, divide(square, last.square), last.direction)
        return Conjugate(x, residual, direction, square, curvature, last.steps + 1)

    def unfinished(last: Conjugate) -> Array:
        # A right-hand side that is NaN takes a step, and so gives NaN.
        solved = last.square <= jnp.square(goal)
        return ~solved & (last.curvature > 0) & (last.steps < max_steps)

    square = inner(rhs, rhs)
    first = Conjugate(zeros_like(rhs), rhs, rhs, square, jnp.ones_like(square), jnp.int32(0))
    return while_loop(unfinished, step, first)
