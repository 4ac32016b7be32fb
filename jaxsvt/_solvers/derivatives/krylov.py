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

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.loops import while_loop
from jaxsvt._base.reductions import inners
from jaxsvt._base.tree import add_scaled, conj, inner, largest_unit, scale, zeros_like

Map = Callable[[Any], Any]
_MAX_STEPS = 10_000
_MAX_INNER_STEPS = 200  # Of a solve inside a step, which the next step goes on from.


class _Residuals(NamedTuple):
    x: Any
    r: Any
    z: Any  # The preconditioned residual.
    direction: Any
    image: Any  # Of the direction.
    error: Array  # ⟨r, z⟩
    curvature: Array  # ⟨z, matrix(z)⟩
    limit: Array  # On `gathered`; infinite until the residual has been seen to be flat.
    steps: Array

    @property
    def gathered(self) -> Array:
        """The multiple of the residual that `x` has picked up on its way."""
        return divide(inner(self.x, self.r), self.error)


def shortest_solution(
    matrix: Map, rhs: Any, precondition: Map, tol: Array, flat: Array, max_steps: int = _MAX_STEPS
) -> tuple[Any, Array]:
    """Apply the pseudo-inverse of a positive semidefinite matrix, by conjugate residuals.

    Conjugate gradients blow up if a part of `rhs` lies in the null space. Here the residual tends
    to that part, and shows it by a curvature below `flat`. The steps then go on only to clean up
    the rest, and end as soon as they start to invert that part too. Lengths are in the
    preconditioner's metric. Also returns whether there was such a part.
    """
    # On one flat array each operation is one kernel to compile, and not one for each leaf.
    rhs, unflatten = ravel_pytree(rhs)
    matrix, precondition = (
        lambda a, fn=fn: ravel_pytree(fn(unflatten(a)))[0] for fn in (matrix, precondition)
    )
    unit = largest_unit(rhs)
    r, precision, zero = scale(1 / unit, rhs), eps(unit.dtype), jnp.zeros_like(unit)
    z, zeros = precondition(r), optax.tree.zeros_like(r)
    first = _Residuals(zeros, r, z, zeros, zeros, inner(r, z), zero, zero + jnp.inf, jnp.int32(0))

    def step(c: _Residuals) -> _Residuals:
        image, gathered = matrix(c.z), c.gathered
        curvature = inner(c.z, image)
        limit = jnp.where(curvature < flat * c.error, jnp.minimum(c.limit, 4 * gathered), c.limit)
        going = (curvature > 1e3 * precision**2 * c.error) & (gathered < limit)
        beta = divide(curvature, c.curvature)
        direction, image = add_scaled(c.z, beta, c.direction), add_scaled(image, beta, c.image)
        scaled = precondition(image)
        alpha = jnp.where(going, divide(curvature, inner(image, scaled)), 0)
        r, z = add_scaled(c.r, -alpha, image), add_scaled(c.z, -alpha, scaled)
        x, kept = add_scaled(c.x, alpha, direction), jnp.where(going, curvature, 0)
        return _Residuals(x, r, z, direction, image, inner(r, z), kept, limit, c.steps + 1)

    def unfinished(c: _Residuals) -> Array:
        going = (c.curvature > 0) | (c.steps == 0)
        return (c.error > tol**2 * first.error) & going & (c.steps < max_steps)

    last = while_loop(unfinished, step, first)
    left, ended = divide(last.error, first.error), last.limit < jnp.inf
    singular = ended & (left > jnp.maximum(tol, 1e3 * precision) ** 2)
    x = add_scaled(last.x, -jnp.where(singular, last.gathered, 0), last.z)
    solved = ended | (last.curvature == 0) | (left <= jnp.maximum(tol**2, precision))
    return unflatten(scale(jnp.where(solved, unit, jnp.nan), x)), singular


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


class _Conjugate(NamedTuple):
    x: Any
    r: Any
    direction: Any
    goal: Array  # For ⟨r, r⟩.
    finished: Array
    indefinite: Array
    steps: Array


def conjugate_gradients(matrix: Map, rhs: Any, tol: float) -> tuple[Any, Array]:
    """A descent direction from a Hessian of norm near one, and whether that was seen indefinite.

    At negative curvature it takes one more step, as if that were positive, and ends.
    """

    def step(c: _Conjugate) -> _Conjugate:
        image = matrix(c.direction)
        pairs = (c.r, c.r), (c.direction, image), (c.r, image), (image, image)
        square, curvature, across, stretch = inners(*pairs)
        alpha = divide(square, jnp.abs(curvature))
        x, r = add_scaled(c.x, alpha, c.direction), add_scaled(c.r, -alpha, image)
        left = square - alpha * (2 * across - alpha * stretch)  # ⟨r, r⟩, without another pass.
        goal = jnp.where(c.steps == 0, tol**2 * square, c.goal)
        finished = ~((left > goal) & (curvature > 0)) | (c.steps >= _MAX_INNER_STEPS)
        direction = add_scaled(r, divide(left, square), c.direction)
        return _Conjugate(x, r, direction, goal, finished, curvature < 0, c.steps + 1)

    zero, no = jnp.zeros((), jnp.real(jax.tree.leaves(rhs)[0]).dtype), jnp.array(False)
    first = _Conjugate(zeros_like(rhs), rhs, rhs, zero, no, no, jnp.int32(0))
    last = while_loop(lambda c: ~c.finished, step, first)
    return last.x, last.indefinite
