"""Safeguarded Anderson acceleration, of type II, for a fixed-point iteration `v ← T(v)`.

The next point is the combination of the last few values of `T` whose residuals cancel best.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, eps, matmul
from jaxsvt._base.lapack import cholesky, invert_triangle
from jaxsvt._base.reductions import inners, lengths
from jaxsvt._base.tangents import known_as
from jaxsvt._base.tree import Tree, add_scaled, inner, scale, select, subtract, zeros_like

DEPTH = 4  # Steps remembered. Each costs two copies of `v`, and more save few steps.
_SLACK = 2.0  # How far a squared residual may rise. In a slow drift, rounding alone raises it.
_RIDGE = 1e-6  # Bounds the weights by about its inverse root, where the residual does not change.
_NOISE = 100  # A residual of fewer eps times `v` is mostly rounding error.


class History(Tree):
    value: Any  # The last T(v),
    residual: Any  # its residual,
    square: Array  # and the least squared norm of one since the restart.
    value_changes: Any  # The last differences of each, stacked in a ring.
    residual_changes: Any
    gram: Array  # The products of the residual's changes with each other,
    products: Array  # and with the last residual.
    count: Array  # Points since the last restart. It is -1 if the next residual will be stale.

    @classmethod
    def start(cls, v: Any, dtype: Any) -> "History":
        ring = jax.tree.map(lambda a: jnp.zeros((DEPTH, *a.shape), a.dtype), v)
        gram = jnp.zeros((DEPTH, DEPTH), dtype)
        return cls(v, zeros_like(v), gram[0, 0], ring, ring, gram, gram[0], jnp.int32(-1))

    def restarted(self, condition: Array, count: int = 0) -> "History":
        return self.replace(count=jnp.where(condition, jnp.int32(count), self.count))


def _inverse(gram: Array, square: Array, used: Array) -> Array:
    """The inverse root of the Gram matrix of the changes in use, with a ridge."""
    diagonal = (1 + 8 * eps(gram.dtype)) * jnp.diagonal(gram) + _RIDGE * square
    unit = jnp.where(used, divide(1, jnp.sqrt(diagonal)), 0)
    scaled = jnp.where(jnp.eye(DEPTH, dtype=bool), 1, unit[:, None] * gram * unit)
    root = invert_triangle(cholesky(scaled), lower=True) * unit
    return jnp.where(jnp.isfinite(root).all(), root, 0)


def _following(weights: Array, root: Array, changes: list[Any], residual: Any) -> Array:
    """The same weights, with the first two derivatives that their normal equations give them."""
    for _ in range(2):
        left = residual
        for weight, change in zip(weights, changes, strict=True):
            left = add_scaled(left, -weight, change)
        slopes = jnp.array([inner(change, left) for change in changes])
        slopes -= _RIDGE * inner(residual, residual) * weights
        weights += matmul(root.T, matmul(root, slopes - lax.stop_gradient(slopes)))
    return weights


def extrapolate(
    last: History, value: list[Any], residual: list[Any], metric: Array, convex: bool
) -> tuple[list[Any], History]:
    """The next point, given `T(v)` and its residual `T(v) - v`, whose parts `metric` weighs.

    If the last extrapolation raised the residual, this is the plain step that it replaced.
    """
    residual = list(map(scale, metric, residual))
    slot = lax.rem(last.count + (DEPTH - 1), jnp.int32(DEPTH))

    def pushed(ring: Any, new: Any) -> Any:
        return jax.tree.map(lambda r, a: lax.dynamic_update_index_in_dim(r, a, slot, 0), ring, new)

    newest = subtract(residual, last.residual)
    residual_changes = pushed(last.residual_changes, newest)
    value_changes = pushed(last.value_changes, subtract(value, last.value))
    changes = [jax.tree.map(operator.itemgetter(k), residual_changes) for k in range(DEPTH)]
    square, product, *each = inners(
        (residual, residual), *((newest, a) for a in (residual, *changes))
    )
    row, place = jnp.array(each), jnp.arange(DEPTH, dtype=slot.dtype)
    gram = jnp.where(place == slot, row[:, None], jnp.where(place[:, None] == slot, row, last.gram))
    products = jnp.where(place == slot, product, last.products + row)
    root = _inverse(gram, square, place < last.count)
    weights = matmul(root.T, matmul(root, products))
    # Weights that are fitted to rounding error have no derivative worth following.
    (size,) = lengths([list(map(scale, metric, value))])
    clear = square > jnp.square(_NOISE * eps(square.dtype) * size)
    weights = known_as(weights, _following(weights, jnp.where(clear, root, 0), changes, residual))

    def leap(ring: Array) -> Array:
        return -functools.reduce(jnp.add, (weights[k] * ring[k] for k in range(DEPTH)))

    ahead, share = jax.tree.map(leap, value_changes), jnp.ones_like(square)
    if not convex:
        # A leap to behind `v` leads to a saddle, or to a dip of the residual, and stalls there.
        # One that only shortens the step damps an oscillation.
        share = jnp.where(inner(list(map(scale, metric, ahead)), residual) < -square, 0, share)

    rejected = (last.count > 1) & ~(square <= _SLACK * last.square)
    least = jnp.where(last.count > 0, jnp.minimum(square, last.square), square)
    point = select(rejected, last.value, add_scaled(value, share, ahead))
    count = jnp.where(rejected, 0, last.count + 1)
    return point, History(
        value, residual, least, value_changes, residual_changes, gram, products, count
    )
