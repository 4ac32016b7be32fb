"""MINRES for derivatives, in the form that extends to a matrix that is not symmetric: QMR.

Both run the Lanczos process and minimise over its Krylov space, in memory that does not grow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.loops import while_loop
from jaxsvt._base.reductions import inners, lengths
from jaxsvt._base.tree import (
    add_scaled,
    conj,
    inner,
    largest_unit,
    scale,
    subtract,
    zeros_like,
)

Map = Callable[[Any], Any]
_MAX_STEPS = 10_000  # In one round.
_ROUNDS = 3  # Each starts again from the true residual, which rounding parts from the recurrence.
# The share of the right-hand side that a solution may leave, and if rounding is the cause.
_ENOUGH, _TOLERABLE = 1e-3, 2e-2


class _Lanczos(NamedTuple):
    """Each pair is of this step and of the one before."""

    right: tuple[Any, Any]  # The Lanczos vectors, of length one.
    left: tuple[Any, Any] | None  # Those of the adjoint, unless they are the same.
    above: Array  # The tridiagonal matrix's entry above this step's diagonal one,
    beside: Array  # and that to the left of it.
    cosines: tuple[Array, Array]  # Of the Givens rotations that make that matrix triangular.
    sines: tuple[Array, Array]
    directions: tuple[Any, Any]
    x: Any
    extent: Array  # ‖x‖, a step ago.
    residual: Array  # Its norm, with a sign.
    steps: Array


def _step(matrix: Map, adjoint: Map | None, c: _Lanczos) -> _Lanczos:
    image = add_scaled(matrix(c.right[0]), -c.above, c.right[1])
    diagonal, square = inners(((c.left or c.right)[0], image), (c.x, c.x))
    image = add_scaled(image, -diagonal, c.right[0])
    below = above = jnp.sqrt(inner(image, image))
    right, left = scale(divide(1, below), image), None
    if adjoint is not None and c.left is not None:
        image = add_scaled(adjoint(c.left[0]), -c.beside, c.left[1])
        image = add_scaled(image, -diagonal, c.left[0])
        above = inner(image, right)
        left = scale(divide(1, above), image), c.left[0]

    # The last two rotations act on the new column. A third clears what is below its diagonal.
    far, near = c.sines[1] * c.above, c.cosines[1] * c.above
    pivot = c.cosines[0] * diagonal - c.sines[0] * near
    near = c.cosines[0] * near + c.sines[0] * diagonal
    inverse = divide(1, jnp.sqrt(pivot * pivot + below * below))
    cosine, sine = pivot * inverse, below * inverse
    direction = add_scaled(add_scaled(c.right[0], -near, c.directions[0]), -far, c.directions[1])
    direction = scale(inverse, direction)
    return _Lanczos(
        right=(right, c.right[0]),
        left=left,
        above=above,
        beside=below,
        cosines=(cosine, c.cosines[0]),
        sines=(sine, c.sines[0]),
        directions=(direction, c.directions[0]),
        x=add_scaled(c.x, cosine * c.residual, direction),
        extent=jnp.sqrt(square),
        residual=-sine * c.residual,
        steps=c.steps + 1,
    )


class _Round(NamedTuple):
    x: Any
    residual: Any
    extent: Array  # ‖x‖
    size: Array  # Of the residual.
    rounds: Array


def minimal_residual(matrix: Map, rhs: Any, accuracy: Array, symmetric: bool) -> Any:
    """Solve a square system whose matrix has a norm near one, and is known to this `accuracy`.

    It may be singular, if it is consistent. The result is NaN unless its true residual is small.
    """
    unit = largest_unit(rhs)
    rhs, zeros = scale(1 / unit, rhs), zeros_like(rhs)
    size, zero, one = jnp.sqrt(inner(rhs, rhs)), jnp.zeros_like(unit), jnp.ones_like(unit)
    transpose = None if symmetric else jax.linear_transpose(matrix, rhs)
    adjoint = transpose and (lambda a: conj(transpose(conj(a))[0]))

    def goal(c: _Lanczos | _Round) -> Array:
        # To go further would be to invert the matrix's own error, where it is nearly singular.
        extent = size + c.extent
        return jnp.minimum(accuracy * extent, _ENOUGH * size + eps(size.dtype) * extent)

    def unfinished(c: _Lanczos) -> Array:
        return (jnp.abs(c.residual) > goal(c)) & (c.steps < _MAX_STEPS)

    def refine(last: _Round) -> _Round:
        vectors = scale(1 / last.size, last.residual), zeros
        first = _Lanczos(
            right=vectors,
            left=None if symmetric else vectors,
            above=zero,
            beside=zero,
            cosines=(one, one),
            sines=(zero, zero),
            directions=(zeros, zeros),
            x=last.x,
            extent=last.extent,
            residual=last.size,
            steps=jnp.int32(0),
        )
        x = while_loop(unfinished, lambda c: _step(matrix, adjoint, c), first).x
        residual = subtract(rhs, matrix(x))
        extent, left = lengths([x, residual])
        return _Round(x, residual, extent, left, last.rounds + 1)

    first = _Round(zeros, rhs, zero, size, jnp.int32(0))
    last = while_loop(lambda c: (c.size > 2 * goal(c)) & (c.rounds < _ROUNDS), refine, first)
    solved = last.size <= jnp.minimum(_ENOUGH * size + 2 * goal(last), _TOLERABLE * size)
    return scale(jnp.where(solved, unit, jnp.nan), last.x)
