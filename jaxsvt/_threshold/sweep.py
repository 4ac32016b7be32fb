"""Find the leading right subspace of an operand outright, where power steps would lag behind it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import dagger, finite_or_zero, outside
from jaxsvt._base.lapack import eigh, orthonormalize
from jaxsvt._base.operands import Operand


def leading_subspace(y: Operand, m: int, basis: Array, strong: Array, unit: Array) -> Array:
    """A block like the orthonormal `basis`, from the Gram matrix of the shorter side of `y`.

    The first columns of the basis are `strong`: known well, and so far above the threshold that
    their squares would drown the rest. They are kept, and left out of the Gram matrix.
    """
    n, width = basis.shape
    inverse, flags = (1 / unit).astype(basis.dtype), strong.astype(basis.dtype)
    there, back, known = y.dot, y.tdot, basis * flags
    if m < n:
        there, back, known = y.tdot, y.dot, orthonormalize(y.dot(basis) * inverse) * flags
    side = len(known)

    def columns(first: Array) -> Array:
        picked = jnp.arange(side, dtype=first.dtype)[:, None] == first + jnp.arange(
            width, dtype=first.dtype
        )
        image = there(outside(picked.astype(basis.dtype), known)) * inverse
        return dagger(outside(back(image) * inverse, known))

    # A block of the Gram matrix at a time, so that no m x n array is formed.
    gram = lax.collapse(lax.map(columns, jnp.arange(0, side, width, jnp.int32)), 0, 2)[:side]
    _, vectors = eigh(finite_or_zero(gram)[0])
    rest = jnp.roll(vectors[:, :width], jnp.sum(strong, dtype=jnp.int32), axis=1)
    return orthonormalize(jnp.where(strong, basis, y.tdot(rest) * inverse if m < n else rest))
