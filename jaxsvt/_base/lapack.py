"""Every decomposition on a device. No other module calls `jnp.linalg` or `lax.linalg` for one."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import dagger, eps, finite_or_zero, matmul, unit_of
from jaxsvt._base.tangents import differentiate_as

Svd = tuple[Array, Array, Array]


def svd(y: Array) -> Svd:
    """A constant thin SVD `(u, σ, v)`. Input that is not finite gives NaN values, not a hang."""
    safe, finite = finite_or_zero(lax.stop_gradient(y))
    u, sigma, vh = jnp.linalg.svd(safe, full_matrices=False)
    return u, jnp.where(finite, sigma, jnp.nan), dagger(vh)


def cholesky(a: Array) -> Array:
    """The lower factor, from the lower triangle of `a`. NaN if that is not positive definite."""
    return lax.linalg.cholesky(a, symmetrize_input=False)


def invert_triangle(a: Array, *, lower: bool) -> Array:
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    return lax.linalg.triangular_solve(a, identity, left_side=True, lower=lower)


def invert(a: Array) -> Array:
    return jnp.linalg.inv(a)


def _smooth_orthonormalize(a: Array) -> Array:
    # Callers use the span alone, so any smooth choice of basis will do. This one stays finite
    # when `a` loses rank: the columns that QR had to invent simply do not move.
    fixed = lax.stop_gradient(a)
    q = orthonormalize(fixed)
    unit = unit_of(fixed)
    r = jnp.triu(matmul(q.T, fixed / unit))
    alive = jnp.abs(jnp.diagonal(r)) > eps(a.dtype) ** 0.6 * jnp.max(jnp.abs(r))
    identity = jnp.eye(len(r), dtype=a.dtype)
    r = jnp.where(alive[:, None] & alive, r, identity)
    moved = matmul(jnp.where(alive, (a - fixed) / unit, 0), invert_triangle(r, lower=False))
    inside = matmul(q.T, moved)
    # Dividing out the motion inside the span leaves a step at right angles to it.
    outside = matmul(moved - matmul(q, inside), invert(identity + inside))
    gram = matmul(outside.T, outside)
    return matmul(q + outside, identity - gram / 2 + matmul(gram, gram) * (3 / 8))


@differentiate_as(_smooth_orthonormalize)
def orthonormalize(a: Array) -> Array:
    """Orthonormal columns whose span holds that of a tall `a`, whatever its rank."""
    a, _ = finite_or_zero(a)
    # The plain QR also forms R, and fails at that on a batch along an explicit mesh axis.
    reflectors, scales = jnp.linalg.qr(a, mode="raw")
    return lax.linalg.householder_product(reflectors.mT[..., : min(a.shape[-2:])], scales)
