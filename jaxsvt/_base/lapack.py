"""Every decomposition on a device. No other module calls `jnp.linalg` or `lax.linalg` for one.

On a CPU each call takes one matrix. In jaxlib 0.10.0 to 0.11.0 a batched call hands its work to
the thread pool that it runs on and waits, so as many calls at once as there are cores hang.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxsvt._base.arithmetic import dagger, eps, finite_or_zero, matmul, unit_of
from jaxsvt._base.programs import F
from jaxsvt._base.tangents import differentiate_as

Svd = tuple[Array, Array, Array]


def _in_turn(fn: Callable[[Array], Any], batch: Array) -> Any:
    """Map `fn` over a batch. If that is on a mesh, each device goes through its own part."""
    sharding = jax.typeof(batch).sharding
    axes, mesh = sharding.spec[0], sharding.mesh
    if not axes and batch.shape[0] % math.prod(mesh.shape[a] for a in mesh.auto_axes) == 0:
        axes = mesh.auto_axes
    if not axes:
        return lax.map(fn, batch)
    split, names = PartitionSpec(axes), {axes} if isinstance(axes, str) else set(axes)
    each = functools.partial(lax.map, fn)
    return jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, axis_names=names)(batch)


def _one_at_a_time(fn: F) -> F:
    """Let a constant function of one matrix take a stack, or a batch under `vmap`."""
    single = jax.custom_batching.custom_vmap(fn)

    @single.def_vmap
    def _(size: int, batched: Any, batch: Array) -> tuple[Any, Any]:
        apart = functools.partial(_in_turn, single)
        out = lax.platform_dependent(batch, cpu=apart, default=jax.vmap(fn))
        return out, jax.tree.map(lambda _: True, out)

    def stacked(a: Array) -> Any:
        return jax.vmap(stacked)(a) if a.ndim > 2 else single(lax.stop_gradient(a))

    return cast(F, functools.wraps(fn)(stacked))


@_one_at_a_time
def svd(y: Array) -> Svd:
    """A constant thin SVD `(u, σ, v)`. Input that is not finite gives NaN values, not a hang."""
    safe, finite = finite_or_zero(y)
    u, sigma, vh = jnp.linalg.svd(safe, full_matrices=False)
    return u, jnp.where(finite, sigma, jnp.nan), dagger(vh)


@_one_at_a_time
def eigh(a: Array) -> tuple[Array, Array]:
    """The constant eigenvalues, falling, and eigenvectors of a finite Hermitian matrix."""
    vectors, values = lax.linalg.eigh(-a, symmetrize_input=False)
    return -values, vectors


@_one_at_a_time
def cholesky(a: Array) -> Array:
    """The constant lower factor, from the lower triangle. NaN if that is not positive definite."""
    return lax.linalg.cholesky(a, symmetrize_input=False)


@_one_at_a_time
def _invert_lower(a: Array) -> Array:
    identity = jnp.eye(len(a), dtype=a.dtype)
    return lax.linalg.triangular_solve(a, identity, left_side=True, lower=True)


def invert_triangle(a: Array, *, lower: bool) -> Array:
    """The constant inverse."""
    return _invert_lower(a) if lower else _invert_lower(a.mT).mT


@jax.custom_jvp
@_one_at_a_time
def invert(a: Array) -> Array:
    return jnp.linalg.inv(a)


@invert.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def _smooth_orthonormalize(a: Array) -> Array:
    # Callers use the span alone, so any smooth choice of basis will do. This one stays finite
    # when `a` loses rank: the columns that QR had to invent simply do not move.
    fixed = lax.stop_gradient(a)
    q = orthonormalize(fixed)
    unit = unit_of(fixed)
    r = jnp.triu(matmul(dagger(q), fixed / unit))
    alive = jnp.abs(jnp.diagonal(r)) > eps(a.dtype) ** 0.6 * jnp.max(jnp.abs(r))
    identity = jnp.eye(len(r), dtype=a.dtype)
    r = jnp.where(alive[:, None] & alive, r, identity)
    moved = matmul(jnp.where(alive, (a - fixed) / unit, 0), invert_triangle(r, lower=False))
    inside = matmul(dagger(q), moved)
    # Dividing out the motion inside the span leaves a step at right angles to it.
    outside = matmul(moved - matmul(q, inside), invert(identity + inside))
    gram = matmul(dagger(outside), outside)
    return matmul(q + outside, identity - gram / 2 + matmul(gram, gram) * (3 / 8))


@differentiate_as(_smooth_orthonormalize)
@_one_at_a_time
def orthonormalize(a: Array) -> Array:
    """Orthonormal columns whose span holds that of a tall `a`, whatever its rank."""
    a, _ = finite_or_zero(a)
    # The plain QR also forms R, and fails at that on a batch along an explicit mesh axis.
    reflectors, scales = jnp.linalg.qr(a, mode="raw")
    return lax.linalg.householder_product(reflectors.mT[..., : min(a.shape[-2:])], scales)
