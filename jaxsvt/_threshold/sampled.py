"""Approximate thresholding from a random sample of the columns, as FPCA does it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import (
    column_norms,
    dagger,
    divide,
    matmul,
    pseudorandom,
    sqrt,
    unit_of,
)
from jaxsvt._base.lapack import invert_diagonal
from jaxsvt._base.lowrank import Factored, Product
from jaxsvt._base.operands import Operand
from jaxsvt._base.tree import Tree
from jaxsvt._threshold.subspace import Search, decompose, shrink


class _Weighted(Tree):
    """`Y diag(weights)`. A sample of columns has the same left singular vectors and values."""

    y: Operand
    weights: Array  # (n, 1)

    def dot(self, block: Array) -> Array:
        return self.y.dot(self.weights * block)

    def tdot(self, block: Array) -> Array:
        return self.weights * self.y.tdot(block)

    def dense(self) -> Array:
        return self.y.dense() * self.weights.T


def column_weights(key: Array, n: int, count: Array) -> Array:
    """The weights of `count <= n` columns drawn with replacement, each scaled by `√(n / count)`."""
    draws = jax.random.randint(key, (n,), 0, n, jnp.int32)
    taken = (jnp.arange(n, dtype=count.dtype) < count).astype(count.dtype)
    return jnp.sqrt(jnp.zeros_like(taken).at[draws].add(taken) * (n / count))


def shrink_sampled(
    y: Operand, tau: Array, search: Search, weights: Array, most: Array
) -> tuple[Factored, Search, Array]:
    """`H diag(max(1 - τ/σ, 0)) Hᴴ Y` for the `most` leading `H` and `σ` of the weighted columns.

    Also returns the sample's shrunk values.
    """
    capacity, weights = search.capacity, weights[:, None]
    start = search.replace(basis=weights * search.basis)
    found, after = shrink(_Weighted(y, weights), tau, start, most=most)
    rank = jnp.minimum(after.rank, most)
    sample = decompose(found, rank)
    unit = unit_of(sample.s)
    image = y.tdot(sample.u) / unit
    # With L = H √(σ - τ) the map is L (LᴴL + τ)⁻¹ Lᴴ, whose derivative is right at ties.
    root = sqrt(sample.s / unit)
    left = sample.u * root
    gram = matmul(dagger(left), left) + jnp.diag(jnp.where(root > 0, tau / unit, 1))
    x = decompose(Product(matmul(left, invert_diagonal(gram)) * unit, image * root), rank)
    # Vectors past the rank carry no derivative, so they must not steer the next step.
    spare = pseudorandom(len(image), capacity.width, image.dtype)
    basis = jnp.hstack([image, spare[:, image.shape[1] :]])
    basis = jnp.where(jnp.arange(capacity.width, dtype=rank.dtype) < rank, basis, spare)
    after = after.replace(basis=divide(basis, column_norms(basis)), rank=rank)
    return Product(*x.factors()) if capacity.newton else x, after, sample.s
