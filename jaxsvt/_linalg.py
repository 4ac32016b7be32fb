"""Dense building blocks that are safe at zero, at extreme scales and on accelerators."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike, DTypeLike

F = TypeVar("F", bound=Callable[..., Any])


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A product at full precision; GPUs and TPUs would otherwise round float32 inputs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def tmatmul(thin: Array, b: Array) -> Array:
    """`thin.T @ b`. The barrier keeps the transpose out of the product, which it slows."""
    return matmul(lax.optimization_barrier(thin.T), b)


def dagger(a: Array) -> Array:
    return jnp.conj(a).mT


def eps(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def divide(a: ArrayLike, b: Array) -> Array:
    """`a / b`, but zero, with zero derivative, where `b` is zero."""
    zero = b == 0
    return jnp.where(zero, 0, a / jnp.where(zero, 1, b))


def sqrt(a: Array) -> Array:
    """The square root, but zero, with zero derivative, where `a <= 0`."""
    zero = a <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, a)))


def unit_of(a: Array) -> Array:
    """A power of two near the largest magnitude: dividing is exact and keeps squares finite."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(a)), initial=0)
    info = jnp.finfo(largest.dtype)
    usable = jnp.where((largest > 0) & (largest < jnp.inf), largest, 0.5)
    usable = jnp.clip(usable, 2.0 ** (info.minexp + 1), 2.0 ** (info.maxexp - 4))
    exponent = lax.bitcast_convert_type(usable, f"int{info.bits}") >> info.nmant
    return lax.bitcast_convert_type((exponent + 1) << info.nmant, largest.dtype)


def norm(a: Array, unit: Array | None = None) -> Array:
    """The Frobenius norm, without overflow and with derivative zero at zero."""
    unit = unit_of(a) if unit is None else unit
    return unit * sqrt(jnp.sum(jnp.square(a * (1 / unit))))


def column_norms(a: Array) -> Array:
    return sqrt(jnp.sum(jnp.square(a), axis=0))


def finite_or_zero(a: Array) -> tuple[Array, Array]:
    """LAPACK can hang on `inf`: return what it may safely see, and whether that is `a` itself."""
    finite = jnp.isfinite(a).all()
    return jnp.where(finite, a, 0), finite


def noise(rows: int, cols: int, dtype: DTypeLike) -> Array:
    """Fixed pseudo-random numbers of variance one; a column does not depend on `cols`.

    An integer hash compiles several times faster than `jax.random`, and needs no key.
    """
    i, j = (lax.broadcasted_iota(np.uint32, (rows, cols), axis) for axis in (0, 1))
    h = (i + np.uint32(1)) * np.uint32(0x9E3779B1) ^ (j + np.uint32(1)) * np.uint32(0x7FEB352D)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        h = (h ^ (h >> 15)) * np.uint32(multiplier)
    return ((h >> 8).astype(dtype) * 2.0**-23 - 1) * 3**0.5


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def differentiate_as(smooth: Callable[..., Any]) -> Callable[[F], F]:
    """Give a function the derivatives, of every order, of an equal but smoother one."""

    def rule(primals: Any, tangents: Any) -> Any:
        # Inputs that do not move stay constants, so that no work is spent on their zero tangents.
        leaves, structure = jax.tree.flatten(primals)
        slopes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if _moves(t)}

        def partial(moving: dict[int, Array]) -> Any:
            merged = (moving.get(i, leaf) for i, leaf in enumerate(leaves))
            return smooth(*jax.tree.unflatten(structure, merged))

        return jax.jvp(partial, ({i: leaves[i] for i in slopes},), (slopes,))

    def decorate(fast: F) -> F:
        wrapped = jax.custom_jvp(fast)
        wrapped.defjvp(rule, symbolic_zeros=True)
        return cast(F, wrapped)

    return decorate


@jax.custom_jvp
def nan_derivative(value: Array, failed: Array, inputs: Any) -> Array:
    """`value`, but if `failed` its derivative in `inputs` is NaN.

    A zero tangent or cotangent stays zero, so masking a failed member out of a loss protects the
    gradient of parameters that the batch shares.
    """
    return value


def _nan_derivative_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, failed, inputs), (slope, _, moved) = primals, tangents

    def alarm(_: Any, a: Array) -> Array:
        return jnp.where(failed & (a != 0), jnp.nan, jnp.zeros_like(a))

    if isinstance(slope, SymbolicZero):
        slope = jnp.zeros_like(value)
    if sums := [jnp.sum(a).astype(value.dtype) for a in jax.tree.leaves(moved) if _moves(a)]:
        # A linear solve is the one place where JAX lets a tangent be compared with zero.
        total = jnp.broadcast_to(functools.reduce(jnp.add, sums), value.shape)
        slope += lax.custom_linear_solve(lambda a: a, total, alarm, alarm)
    return nan_derivative(value, failed, inputs), slope


nan_derivative.defjvp(_nan_derivative_jvp, symbolic_zeros=True)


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
    moved = lax.linalg.triangular_solve(r, jnp.where(alive, (a - fixed) / unit, 0))
    inside = matmul(q.T, moved)
    # Dividing out the motion inside the span leaves a step at right angles to it.
    outside = jnp.linalg.solve((identity + inside).T, (moved - matmul(q, inside)).T).T
    gram = matmul(outside.T, outside)
    return matmul(q + outside, identity - gram / 2 + matmul(gram, gram) * (3 / 8))


@differentiate_as(_smooth_orthonormalize)
def orthonormalize(a: Array) -> Array:
    """Orthonormal columns whose span holds that of a tall `a`, whatever its rank."""
    a, _ = finite_or_zero(a)
    # The plain QR also forms R, and fails at that on a batch along an explicit mesh axis.
    reflectors, scales = jnp.linalg.qr(a, mode="raw")
    return lax.linalg.householder_product(reflectors.mT[..., : min(a.shape[-2:])], scales)
