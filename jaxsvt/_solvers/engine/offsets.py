"""A mean and row and column effects, fitted beside the low-rank part and free of its penalty."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, norm, outside
from jaxsvt._base.lowrank import Factored, LowRank, Product, combine, with_rising_rank
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._base.tree import Tree, inner, static
from jaxsvt._problems import Problem
from jaxsvt._threshold.subspace import decompose


class Offsets(NamedTuple):
    """The matrix `mean + rows[:, None] + cols`. Each side sums to zero."""

    mean: Array
    rows: Array
    cols: Array


def _with_vanished_sides(sides: tuple[bool, bool], x: LowRank, whole: Product) -> LowRank:
    """`x`, with the derivative of offsets that add nothing to its rank, as when they are all zero.

    A change of the rows' offsets has a constant right vector, and one of the columns' a constant
    left vector. Where that is not in the span of `x`, a spare column takes it up.
    """
    fixed = lax.stop_gradient(x)

    def missing(basis: Array, used: bool) -> tuple[Array, Array]:
        ones = jnp.full_like(basis[:, :1], used * len(basis) ** -0.5)
        part = outside(ones, jnp.where((fixed.s > 0)[None], basis, 0))
        length = norm(part)
        return divide(part, length), length

    left, left_length = missing(fixed.u, sides[1])
    right, right_length = missing(fixed.v, sides[0])
    on_left = left_length > right_length  # The longer goes first, in case one column is spare.
    for spare in range(sum(sides)):
        column = (jnp.arange(len(x.s), dtype=fixed.rank.dtype) == fixed.rank + spare)[None]
        vectors = jnp.where(column & on_left, left, 0), jnp.where(column & ~on_left, right, 0)
        x = with_rising_rank(x, whole, *vectors)
        on_left = ~on_left
    return x


class OffsetModel(Tree):
    """Which sides have offsets, and their penalty `½ penalty (‖rows‖² + ‖cols‖²)`.

    With neither side there is no mean either. Offsets are then None, and every method does nothing.
    """

    penalty: Any  # A scalar, or None with neither side.
    sides: tuple[bool, bool] = static()

    def start(self, problem: Problem, residual: Array) -> Offsets | None:
        """The mean alone."""
        if not any(self.sides):
            return None
        rows, cols = (jnp.zeros(size, problem.dtype) for size in problem.shape)
        ones = problem.apply(Product(rows[:, None] + 1, cols[:, None] + 1))
        return Offsets(jnp.sum(divide(jnp.conj(ones), inner(ones, ones)) * residual), rows, cols)

    def centred(self, problem: Problem, offsets: Offsets | None) -> Offsets | None:
        """Zero in the empty rows and columns, and summing to zero: a warm start may be neither."""
        if offsets is None:
            return None
        mean = offsets.mean
        sides: list[Array] = []
        for side, cover in zip(offsets[1:], problem.sampling_rates(), strict=True):
            used = jnp.sign(cover)
            centre = divide(jnp.sum(used * side), used.sum())
            mean += centre
            sides.append(used * (side - centre))
        return Offsets(mean, *sides)

    def matrix(self, offsets: Offsets) -> Product:
        """With a column for each side that is in use."""
        mean, rows, cols = offsets
        by_row = mean + rows, jnp.ones_like(cols)
        by_col = jnp.ones_like(rows), jnp.conj(cols if self.sides[0] else mean + cols)
        used = (pair for pair, on in zip((by_row, by_col), self.sides, strict=True) if on)
        return Product(*(jnp.column_stack(side) for side in zip(*used, strict=True)))

    def total(self, x: LowRank, offsets: Offsets) -> LowRank:
        """`x + offsets`, in singular value form."""
        x = x.replace(v=x.v * (x.s > 0).astype(x.s.dtype))
        whole = combine(1, self.matrix(offsets), 1, x)
        found = decompose(whole, x.rank + sum(self.sides), surely=x.rank)
        rule = functools.partial(_with_vanished_sides, self.sides)
        return differentiate_as(rule)(lambda found, _: found)(found, whole)

    def observe(self, problem: Problem, x: Factored, offsets: Offsets | None) -> Array:
        """`A(x + offsets)`."""
        seen = problem.apply(x)
        return seen if offsets is None else seen + problem.apply(self.matrix(offsets))

    def without(self, offsets: Offsets | None, problem: Problem) -> Problem:
        """The problem that these offsets leave to the low-rank part."""
        if offsets is None:
            return problem
        return problem.with_b(problem.b - problem.apply(self.matrix(offsets)))

    def ridge(self, offsets: Offsets | None) -> Offsets | None:
        """The gradient of the penalty."""
        if offsets is None:
            return None
        return Offsets(0 * offsets.mean, self.penalty * offsets.rows, self.penalty * offsets.cols)

    def gradient(
        self, problem: Problem, offsets: Offsets | None, residual: Array
    ) -> Offsets | None:
        """That of `½‖residual‖²` and the penalty."""
        if (ridge := self.ridge(offsets)) is None:
            return None
        negative_gradient = problem.adjoint(residual)
        rows = negative_gradient.dot(jnp.ones_like(ridge.cols)[:, None])[:, 0]
        cols = jnp.conj(negative_gradient.tdot(jnp.ones_like(ridge.rows)[:, None])[:, 0])
        down, across = map(float, self.sides)
        return Offsets(-rows.sum(), down * (ridge.rows - rows), across * (ridge.cols - cols))

    def per_entry(self, gradient: Offsets | None) -> Offsets | None:
        """Scale a gradient so that its product with itself is a squared norm of matrices."""
        if gradient is None:
            return None
        m, n = len(gradient.rows), len(gradient.cols)
        return Offsets(gradient.mean / float(m * n), gradient.rows / n, gradient.cols / m)

    def preconditioner(self, problem: Problem) -> Callable[[Offsets | None], Offsets | None]:
        """The inverse of the Hessian's diagonal, held to sides that sum to zero."""
        if not any(self.sides):
            return lambda gradient: gradient
        counts = [
            c * size for c, size in zip(problem.sampling_rates(), problem.shape[::-1], strict=True)
        ]
        weights = [
            float(on) * divide(jnp.sign(count), count + self.penalty)
            for count, on in zip(counts, self.sides, strict=True)
        ]

        def precondition(gradient: Offsets | None) -> Offsets:
            assert gradient is not None
            rows, cols = (
                w * (g - divide(jnp.sum(w * g), w.sum()))
                for w, g in zip(weights, gradient[1:], strict=True)
            )
            return Offsets(divide(gradient.mean, counts[0].sum()), rows, cols)

        return precondition


NO_OFFSETS = OffsetModel(None, (False, False))
