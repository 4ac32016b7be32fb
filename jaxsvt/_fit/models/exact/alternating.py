"""Alternating least squares on `X = L Rᵀ`, for data that such a product fits exactly.

With one factor fixed and orthonormal, each row of the other has a small, well-conditioned system of
its own, and a few steps of conjugate gradients solve them all at once. `BothWays` holds a problem
and its transpose, so that both halves of a sweep work by rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps, matmul
from jaxsvt._base.lapack import cholesky, invert_triangle
from jaxsvt._base.lowrank import Product
from jaxsvt._problems.base import Sampled

# Up to this rank, one product that forms every row's Gram matrix is cheaper than two per step.
NARROW = 15
# A residual has levelled off when half a sweep removes less than this share of its square.
LEVEL = 0.01
_MOST_SWEEPS = 100

Map = Callable[[Array], Array]


class ByRows(NamedTuple):
    """A problem, seen by its rows."""

    problem: Sampled
    cover: Array  # (rows, 1): the mean weight in each row, gaps included.
    depth: Array  # The mean number of observations in a row.


BothWays = tuple[ByRows, ByRows]


class Pace(NamedTuple):
    steps: ArrayLike  # Of conjugate gradients, in each half of a sweep.
    relax: ArrayLike  # The over-relaxation, from 1 to below 2.


class Swept(NamedTuple):
    x: Product
    residual: Array
    squares: Array  # ‖residual‖²
    fall: Array  # What the last half of a sweep took off that.


class Rows(NamedTuple):
    """Conjugate gradients on one system per row."""

    x: Array
    rest: Array
    direction: Array
    power: Array

    @classmethod
    def start(cls, slope: Array) -> "Rows":
        zeros = jnp.zeros_like(slope)
        return cls(zeros, slope, zeros, zeros[:, :1])

    def step(self, normal: Map, ridge: Array, cover: Array) -> "Rows":
        """Towards `normal(x) + ridge x = slope`."""
        scaled = self.rest * divide(1, cover + ridge)
        power = _row_inner(self.rest, scaled)
        direction = scaled + divide(power, self.power) * self.direction
        image = normal(direction) + ridge * direction
        length = divide(power, _row_inner(direction, image))
        return Rows(self.x + length * direction, self.rest - length * image, direction, power)


def _row_inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=1, keepdims=True)


def whiten(a: Array) -> tuple[Array, Array]:
    """`a = q @ lower.T` with `q` nearly orthonormal, by products. Zero columns stay zero."""
    gram = matmul(a.T, a)
    diagonal = jnp.diagonal(gram)
    lift = jnp.where(diagonal > 0, diagonal * eps(a.dtype) ** 0.7, 1)
    lower = cholesky(gram + jnp.diag(lift))
    return matmul(a, invert_triangle(lower, lower=True).T), lower * (diagonal > 0)


def normal_map(problem: Sampled, other: Array) -> Map:
    """The map that multiplies each row of a factor by the matrix of its normal equations."""
    k = other.shape[1]
    if k > NARROW:
        return lambda own: problem.adjoint(problem.apply(Product(own, other))).dot(other)
    i, j = np.tril_indices(k)
    place = np.empty((k, k), np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    grams = problem.adjoint(problem.root).dot(other[:, i] * other[:, j])[:, place]
    return lambda own: matmul(grams, own[..., None])[..., 0]


def _update(
    side: ByRows, own: Array, other: Array, variance: Array, pace: Pace
) -> tuple[Array, Array, Array]:
    """Improve `own`; returns both factors and the fall of the squared residual.

    The ridge is that of a Gaussian prior on each column, under noise of this `variance`. It tames
    short rows and starves needless components while the fit is poor, and fades as it improves.
    """
    (problem, cover, depth), narrow = side, own.shape[1] <= NARROW
    other, lower = whiten(other)
    own = matmul(own, lower)
    normal = normal_map(problem, other)
    if narrow:
        slope = problem.adjoint(problem.b).dot(other) - normal(own)
    else:
        slope = problem.adjoint(problem.b - problem.apply(Product(own, other))).dot(other)
    prior = jnp.mean(jnp.square(own), axis=0)
    # A new column has no size yet: expect the columns to share what is left of the data.
    fresh = cover.mean() * own.shape[1] / depth / 2
    ridge = jnp.where(prior > 0, divide(variance, prior + eps(own.dtype) * variance), fresh)
    start = Rows.start(slope - ridge * own)
    found = lax.fori_loop(0, pace.steps, lambda _, rows: rows.step(normal, ridge, cover), start)
    move, image = pace.relax * found.x, pace.relax * (start.rest - found.rest - ridge * found.x)
    return own + move, other, jnp.sum(move * (2 * slope - image))


@jax.jit
def alternate(
    sides: BothWays, x: Product, squares: Array, spare: Array, goal: Array, pace: Pace
) -> Swept:
    """Sweep until half a sweep moves the residual by less than `goal`, or it levels off.

    Args:
        sides: The problem and its transpose.
        x: The start. A column that is zero in the right factor stays so.
        squares: The squared norm of its residual. Zero switches off the ridge.
        spare: The number of observations beyond the degrees of freedom.
        goal: In the data's units.
        pace: How to step.
    """
    # The residual is followed by subtraction, so a part of it this small may be rounding.
    blur = 1e-4 * squares

    def variance(rest: Array) -> Array:
        return jnp.maximum(rest - blur, 0) / (2 * spare)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, rest, before, _, count = carry
        left, right, first = _update(sides[0], left, right, variance(rest), pace)
        right, left, fall = _update(sides[1], right, left, variance(rest - first), pace)
        return left, right, rest - first - fall, fall, before, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, _, rest, fall, before, count = carry
        stuck = (rest < blur) & (fall >= before)
        moving = fall > jnp.maximum(jnp.square(goal), LEVEL * (rest - blur))
        return (count == 0) | (moving & ~stuck & (count < _MOST_SWEEPS))

    endless = jnp.full_like(squares, jnp.inf)
    start: tuple[Array, ...] = (x.left, x.right, squares, endless, endless, jnp.int32(0))
    left, right, _, fall, _, _ = lax.while_loop(unfinished, sweep, start)
    problem, x = sides[0].problem, Product(left, right)
    residual = problem.b - problem.apply(x)
    return Swept(x, residual, jnp.sum(jnp.square(residual)), fall)
