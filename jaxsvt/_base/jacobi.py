"""Eigenvectors of many small symmetric matrices at once, by Jacobi's rotations.

LAPACK spends most of its time on a tiny matrix in overhead. Here the batch is the innermost axis,
so each rotation is one vector operation for all members.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.loops import while_loop

_MOST_SWEEPS = 30  # They converge quadratically, in five to eight.


def _round(a: Array, v: Array) -> tuple[Array, Array]:
    """Move all indices but the first round one seat, and rotate each with the one opposite."""
    n = len(a)
    ring = [*range(1, n // 2), *range(n - 1, n // 2 - 1, -1)]
    i = np.arange(n)
    i[ring] = np.roll(ring, 1)
    j = (i + n // 2) % n
    flat = a.reshape(n * n, -1)
    gap = flat[j * (n + 1)] - flat[i * (n + 1)]
    twice = 2 * flat[np.minimum(i, j) * n + np.maximum(i, j)]
    way = jnp.where(gap == 0, np.sign(j - i).astype(a.dtype)[:, None], jnp.sign(gap))
    tangent = way * twice / (jnp.abs(gap) + jnp.sqrt(gap**2 + twice**2) + eps(a.dtype) ** 2)
    cosine = 1 / jnp.sqrt(1 + tangent**2)
    cosine, sine = lax.optimization_barrier((cosine, tangent * cosine))
    rows, v = (cosine[:, None] * z[i] - sine[:, None] * z[j] for z in (a, v))
    return cosine * rows[:, i] - sine * rows[:, j], v


def eigh_together(stack: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no order, and eigenvectors of real, finite `(batch, n, n)`. Constant."""
    n = stack.shape[-1]
    unit = jnp.max(jnp.abs(stack), axis=(1, 2))
    # An odd size gets a seat that is coupled to nothing, and is back in its place after a sweep.
    a = jnp.pad(divide(jnp.moveaxis(stack, 0, -1), unit), [(0, n % 2), (0, n % 2), (0, 0)])
    diagonal = jnp.eye(len(a), dtype=bool)[..., None]

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        rest = jnp.max(jnp.where(diagonal, 0, jnp.abs(carry[0])))
        return (rest > eps(a.dtype) / 4) & (carry[2] < _MOST_SWEEPS)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, v = lax.fori_loop(0, len(carry[0]) - 1, lambda _, av: _round(*av), carry[:2])
        # Rounding leaves an antisymmetric part, which no rotation removes.
        return (a + a.swapaxes(0, 1)) / 2, v, carry[2] + 1

    identity = jnp.broadcast_to(diagonal, a.shape).astype(a.dtype)
    a, v, _ = while_loop(unfinished, sweep, (a, identity, jnp.int32(0)))
    return jnp.diagonal(a)[:, :n] * unit[:, None], jnp.transpose(v[:n, :n])
