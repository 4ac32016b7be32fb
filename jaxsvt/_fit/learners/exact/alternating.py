"""Alternating least squares on `X = L Rᵀ`, for data that such a product fits exactly.

With one factor fixed and orthonormal, each row of the other has a small, well-conditioned system of
its own, and a few steps of conjugate gradients solve them all at once. `BothWays` holds a problem
and its transpose, so that both halves of a sweep work by rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.lowrank import Product
from jaxsvt._fit.tools.backend import (
    cholesky,
    compiled,
    divide,
    namespace,
    product,
    repeat,
    times,
    while_loop,
)
from jaxsvt._fit.tools.packed import triangle
from jaxsvt._problems.base import Sampled

# Up to this rank, one product that forms every row's Gram matrix is cheaper than two per step.
NARROW = 15
# A residual has levelled off when half a sweep removes less than this share of its square.
LEVEL = 0.01
_MOST_SWEEPS, _CHECK = 100, 10  # In all, and between measurements of the residual.
# Stored numbers times components in one compiled call: a second or two, so that Ctrl-C is heard.
_WORK = 2**29

Map = Callable[[Array], Array]


class ByRows(NamedTuple):
    """A problem, seen by its rows. Those with no `cover` only pad it, and count for nothing."""

    problem: Sampled
    cover: Array  # (rows, 1): the mean weight in each row, gaps included.
    depth: Array  # The mean number of observations in a row.
    lines: Array  # The number of rows.


BothWays = tuple[ByRows, ByRows]


class Pace(NamedTuple):
    steps: ArrayLike  # Of conjugate gradients, in each half of a sweep.
    relax: ArrayLike  # The over-relaxation, from 1 to below 2.


class Swept(NamedTuple):
    x: Product
    residual: Array
    squares: Array  # ‖residual‖²
    fall: Any  # What the last half of a sweep took off that.


class Rows(NamedTuple):
    """Conjugate gradients on one system per row."""

    x: Array
    rest: Array
    direction: Array
    power: Array

    @classmethod
    def start(cls, slope: Array) -> "Rows":
        zeros = namespace(slope).zeros_like(slope)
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
    return (a * b).sum(axis=1, keepdims=True)


def whiten(a: Array) -> tuple[Array, Array]:
    """`a = q @ lower.T` with `q` nearly orthonormal, by products. Zero columns stay zero."""
    xp, gram = namespace(a), a.T @ a
    diagonal = xp.diagonal(gram)
    lift = xp.where(diagonal > 0, diagonal * eps(a.dtype) ** 0.7, 1)
    lower, inverse = cholesky(gram + xp.diag(lift))
    return product(a, inverse.T), lower * (diagonal > 0)


def normal_map(problem: Sampled, other: Array) -> Map:
    """The map that multiplies each row of a factor by the matrix of its normal equations."""
    k = other.shape[1]
    if k > NARROW:
        return lambda own: problem.adjoint(problem.apply(Product(own, other))).dot(other)
    i, j, place = triangle(k)
    grams = problem.adjoint(problem.root).dot(other[:, i] * other[:, j])[:, place]
    return lambda own: times(grams, own)


def _update(
    side: ByRows, own: Array, other: Array, variance: Array, pace: Pace
) -> tuple[Array, Array, Array]:
    """Improve `own`; returns both factors and the fall of the squared residual.

    The ridge is that of a Gaussian prior on each column, under noise of this `variance`. It tames
    short rows and starves needless components while the fit is poor, and fades as it improves.
    """
    (problem, cover, depth, lines), narrow = side, own.shape[1] <= NARROW
    other, lower = whiten(other)
    xp, own = namespace(own), product(own, lower)
    normal = normal_map(problem, other)
    if narrow:
        slope = problem.adjoint(problem.b).dot(other) - normal(own)
    else:
        slope = problem.adjoint(problem.b - problem.apply(Product(own, other))).dot(other)
    prior = xp.sum(xp.square(own), axis=0) / lines
    # A new column has no size yet: expect the columns to share what is left of the data.
    fresh = cover.sum() / lines * own.shape[1] / depth / 2
    ridge = xp.where(prior > 0, divide(variance, prior + eps(own.dtype) * variance), fresh)
    start = Rows.start(slope - ridge * own)
    found = repeat(xp, pace.steps, lambda rows: rows.step(normal, ridge, cover), start)
    move, image = pace.relax * found.x, pace.relax * (start.rest - found.rest - ridge * found.x)
    return own + move, other, xp.sum(move * (2 * slope - image))


class _Run(NamedTuple):
    """Sweeps in progress."""

    x: Product
    rest: Any  # The squared norm of the residual, followed by subtraction.
    fall: Any  # What the last half of a sweep took off that.
    count: Any
    moving: Any


@compiled
def _advance(
    sides: BothWays, run: _Run, until: Any, figures: Any, pace: Pace
) -> tuple[_Run, Array, Array]:
    """The run at its end or after sweep `until`, its residual, and the squared norm of that."""
    xp, (squares, spare, goal) = namespace(figures), figures
    # The residual is followed by subtraction, so a part of it this small may be rounding.
    blur = 1e-4 * squares

    def variance(rest: Array) -> Array:
        return xp.maximum(rest - blur, 0) / (2 * spare)

    def sweep(run: _Run) -> _Run:
        left, right, first = _update(sides[0], *run.x.factors(), variance(run.rest), pace)
        right, left, fall = _update(sides[1], right, left, variance(run.rest - first), pace)
        rest = run.rest - first - fall
        stuck = (rest < blur) & (fall >= run.fall)
        moving = fall > xp.maximum(xp.square(goal), LEVEL * (rest - blur))
        return _Run(Product(left, right), rest, fall, run.count + 1, moving & ~stuck)

    run = while_loop(xp, lambda run: run.moving & (run.count < until), sweep, run)
    residual = sides[0].problem.b - sides[0].problem.apply(run.x)
    return run, residual, xp.sum(xp.square(residual))


def alternate(
    sides: BothWays, x: Product, squares: float, spare: float, goal: float, pace: Pace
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
    b = sides[0].problem.b
    figures = np.array([squares, spare, goal], b.dtype)
    run = _Run(x, figures[0], b.dtype.type(np.inf), np.int32(0), np.True_)
    stride, mark = max(1, _WORK // (b.size * x.left.shape[1])), np.inf
    while run.moving and (done := int(run.count)) < _MOST_SWEEPS:
        until = np.int32(min(done + stride, done - done % _CHECK + _CHECK))
        run, residual, left = _advance(sides, run, until, figures, pace)
        # Rounding, or a ridge that takes back each step, can feign a fall. This one is measured.
        if int(run.count) % _CHECK == 0:
            if not float(left) < (1 - LEVEL) * mark:
                return Swept(run.x, residual, left, 0.0)
            mark = float(left)
    return Swept(run.x, residual, left, run.fall)
