"""Conjugate residuals that end at a null vector, and BiCR for a matrix that is not Hermitian.

They are MINRES in exact arithmetic. Their recurrences have two terms, and so resolve eigenvalues
that the rounding of MINRES's three would hide.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.loops import while_loop
from jaxsvt._base.reductions import inners
from jaxsvt._base.tree import add_scaled, inner, largest_unit, scale, zeros_like
from jaxsvt._terms.base import Map

_MAX_STEPS = 5000
_FLAT = 1e-2  # A null vector's product with the matrix is less than this share of it.


class Operator(NamedTuple):
    """A positive semidefinite matrix whose norm is near one."""

    apply: Map
    adjoint: Map | None  # None if it is the same.
    flatness: Callable[[Any], Array]  # The most that `⟨r, apply(r)⟩` can be for a null vector.

    def is_flat(self, r: Any, product: Any) -> Array:
        square, curvature, stretch = inners((r, r), (r, product), (product, product))
        return (stretch <= _FLAT**2 * square) & (jnp.abs(curvature) <= self.flatness(r))


class Solved(NamedTuple):
    x: Any
    residual: Any
    flat: Array  # Whether the residual is nearly a null vector,
    product: Any  # and if so, its product with the matrix.
    steps: Array


class _Carry(NamedTuple):
    solved: Solved
    direction: Any
    image: Any  # Of the direction.
    shadow: Any  # The residual and the image of the adjoint system, unless they are the same.
    curvature: Array
    finished: Array


def conjugate_residuals(matrix: Operator, rhs: Any, tol: Array) -> Solved:
    """Step until the residual is `tol` times `rhs`, or is flat."""
    unit = largest_unit(rhs)
    rhs = scale(1 / unit, rhs)
    goal = tol**2 * inner(rhs, rhs)

    def step(last: _Carry) -> _Carry:
        x, r, _, _, steps = last.solved
        product = matrix.apply(r)
        flat = matrix.is_flat(r, product)
        curvature = inner(r if last.shadow is None else last.shadow[0], product)
        beta = divide(curvature, last.curvature)
        direction = add_scaled(r, beta, last.direction)
        image = left = add_scaled(product, beta, last.image)
        if matrix.adjoint is not None:
            left = add_scaled(matrix.adjoint(last.shadow[0]), beta, last.shadow[1])
        alpha = jnp.where(flat, 0, divide(curvature, inner(left, image)))
        x = add_scaled(x, alpha, direction)
        r = add_scaled(r, -alpha, image)
        shadow = last.shadow and (add_scaled(last.shadow[0], -alpha, left), left)
        finished = ~(inner(r, r) > goal) | (alpha == 0) | (steps >= _MAX_STEPS)
        solved = Solved(x, r, flat, product, steps + 1)
        return _Carry(solved, direction, image, shadow, curvature, finished)

    zeros = zeros_like(rhs)
    first = _Carry(
        solved=Solved(zeros, rhs, jnp.array(False), zeros, jnp.int32(0)),
        direction=zeros,
        image=zeros,
        shadow=None if matrix.adjoint is None else (rhs, zeros),
        curvature=jnp.zeros_like(goal),
        finished=goal == 0,
    )
    x, r, flat, product, steps = while_loop(lambda last: ~last.finished, step, first).solved
    return Solved(scale(unit, x), scale(unit, r), flat, scale(unit, product), steps)
