"""Matrices that are known by their products with thin blocks."""

from typing import Protocol

from jax import Array, lax

from jaxsvt._base.arithmetic import dagger, matmul
from jaxsvt._base.tree import Tree


class Operand(Protocol):
    """An m x n matrix `Y`: dense, sparse, factored, or a sum of those."""

    def dot(self, block: Array) -> Array:
        """`Y @ block`."""

    def tdot(self, block: Array) -> Array:
        """`Yᴴ @ block`."""

    def dense(self) -> Array:
        """`Y` itself."""


class Dense(Tree):
    matrix: Array

    def dot(self, block: Array) -> Array:
        return matmul(self.matrix, block)

    def tdot(self, block: Array) -> Array:
        # Transposing the thin block is much cheaper than transposing the matrix.
        adjoint = lax.optimization_barrier(dagger(block))
        return dagger(lax.optimization_barrier(matmul(adjoint, self.matrix)))

    def dense(self) -> Array:
        return self.matrix


class Sum(Tree):
    first: Operand
    second: Operand

    def dot(self, block: Array) -> Array:
        return self.first.dot(block) + self.second.dot(block)

    def tdot(self, block: Array) -> Array:
        return self.first.tdot(block) + self.second.tdot(block)

    def dense(self) -> Array:
        return self.first.dense() + self.second.dense()
