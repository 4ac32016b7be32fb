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
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike

from jaxsvt._base.arithmetic import dagger, eps, matmul, real_dtype, unit_of
from jaxsvt._base.kernel import Kernel
from jaxsvt._base.programs import F
from jaxsvt._base.small_reductions import largest
from jaxsvt._base.tangents import differentiate_as

Svd = tuple[Array, Array, Array]

_OTHER_SVDS = 8  # How many times LAPACK's error that of a GPU or a TPU is taken to be.
# Within these sides JAX's SVD for CUDA builds the whole of `U`, whatever it is asked for.
_CUDA_SHORT, _CUDA_LONG = 32, 1024
# Jacobi's rotations beat LAPACK up to this side from a cold start, or this from a warm one, while
# the matrix has at most this many entries.
_COLD_SIDE, _WARM_SIDE, _JACOBI_SIZE = 32, 64, 2**14


def svd_eps(dtype: DTypeLike) -> Array:
    """What stands for eps in the error of a decomposition, on the platform that runs it."""
    unit = np.asarray(eps(dtype), real_dtype(dtype))
    return lax.platform_dependent(cpu=lambda: unit, default=lambda: _OTHER_SVDS * unit)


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


def _tamed(a: Array) -> tuple[Array, Array]:
    """`a` in a unit near its largest entry, and that unit. If it is not finite: zero, and NaN.

    LAPACK can hang on `inf`. It rescales its input, and the decompositions for a TPU do not.
    """
    top = largest(jnp.abs(a))
    finite, unit = jnp.isfinite(top), unit_of(top)
    return jnp.where(finite, a * (1 / unit).astype(a.dtype), 0), jnp.where(finite, unit, jnp.nan)


def _qr(a: Array) -> Array:
    # The plain QR also forms R, and fails at that on a batch along an explicit mesh axis.
    reflectors, scales = jnp.linalg.qr(a, mode="raw")
    return lax.linalg.householder_product(reflectors.mT[..., : min(a.shape[-2:])], scales)


def _plain_svd(y: Array) -> Svd:
    u, sigma, vh = jnp.linalg.svd(y, full_matrices=False)
    return u, sigma, dagger(vh)


def _svd_by_qr(y: Array) -> Svd:
    if len(y) < y.shape[1]:
        return _svd_by_qr(dagger(y))[::-1]
    q = _qr(y)
    u, sigma, v = _plain_svd(matmul(dagger(q), y))
    return matmul(q, u), sigma, v


@_one_at_a_time
def _library_svd(y: Array) -> Svd:
    (y, unit), (short, long) = _tamed(y), sorted(y.shape)
    if short <= _CUDA_SHORT and 2 * _CUDA_SHORT < long <= _CUDA_LONG:
        u, sigma, v = lax.platform_dependent(y, cuda=_svd_by_qr, default=_plain_svd)
    else:
        u, sigma, v = _plain_svd(y)
    return u, sigma * unit, v


def _jacobi_twin(y: Array, _: Array, tau: Array) -> tuple[Array, ...]:
    u, sigma, v = _library_svd(y)
    if tau.size:
        shrunk = jnp.where(tau >= 0, jnp.maximum(sigma - tau, 0), jnp.nan)
        unit = unit_of(sigma)  # Near the least number, small terms would be flushed to zero.
        u = matmul(u * (shrunk / unit), dagger(v)) * unit
    return u, sigma, v, 0 * sigma[0]


JACOBI = Kernel("svd", _jacobi_twin, lambda y, *_: [y, y[1:], y[1:] * 2, ()], shares=False)


def suits_jacobi(y: Array, warm: bool = False) -> bool:
    """Whether the native kernel takes a matrix like this."""
    m, n = y.shape[-2:]
    known = isinstance(m, int) and isinstance(n, int) and y.dtype.kind == "f"
    return known and 0 < min(m, n) <= (_WARM_SIDE if warm else _COLD_SIDE) and m * n <= _JACOBI_SIZE


def svd(y: Array) -> Svd:
    """A constant thin SVD `(u, σ, v)`. Input that is not finite gives NaN values, not a hang."""
    if not suits_jacobi(y):
        return _library_svd(y)
    if y.shape[-2] < y.shape[-1]:
        return svd(y.mT)[::-1]
    y = lax.stop_gradient(y)
    u, sigma, v, _ = JACOBI(y, y[..., :0, 0], y[..., :0, 0], batch_axes=y.ndim - 2)
    return u, sigma, v


def thresholded(y: Array, tau: Array, start: Array | None = None) -> list[Array]:
    """The constant soft thresholding of a `y` that `suits_jacobi` and is not wide; its `σ` and `v`;
    and about its error beyond rounding. From a `start` near `v`, the kernel takes a single sweep.
    """
    arrays = y, y[:0, 0] if start is None else start, jnp.asarray(tau, y.dtype)[None]
    return JACOBI(*lax.stop_gradient(arrays))


@_one_at_a_time
def eigh(a: Array) -> tuple[Array, Array]:
    """The constant eigenvalues, falling, and eigenvectors of a Hermitian matrix."""
    a, unit = _tamed(a)
    vectors, values = lax.linalg.eigh(-a, symmetrize_input=False)
    return -values * unit, vectors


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
def invert_diagonal(a: Array) -> Array:
    """The inverse of a matrix that is diagonal, though its changes need not be."""
    return jnp.diag(1 / jnp.diagonal(a))


@invert_diagonal.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert_diagonal(*primals)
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
    outside = matmul(moved - matmul(q, inside), invert_diagonal(identity + inside))
    gram = matmul(dagger(outside), outside)
    return matmul(q + outside, identity - gram / 2 + matmul(gram, gram) * (3 / 8))


@differentiate_as(_smooth_orthonormalize)
@_one_at_a_time
def orthonormalize(a: Array) -> Array:
    """Orthonormal columns whose span holds that of a tall `a`, whatever its rank."""
    return _qr(_tamed(a)[0])
