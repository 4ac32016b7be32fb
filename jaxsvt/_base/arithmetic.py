"""Arithmetic that is safe at zero, at extreme scales and on accelerators.

It serves real and complex arrays. For real ones a conjugate or a real part adds no operation.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsvt._base.small_reductions import every, largest, total

_SMALL_PRODUCT = 2**12  # Entries. A transpose of its own then costs more to compile than it saves.


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A product at full precision; GPUs and TPUs would otherwise round float32 inputs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def tmatmul(thin: Array, b: Array) -> Array:
    """`thinᴴ @ b`. The barrier keeps the transpose out of a large product, which it slows."""
    small = math.prod(b.shape[-2:]) <= _SMALL_PRODUCT
    return matmul(dagger(thin) if small else lax.optimization_barrier(dagger(thin)), b)


def outside(block: Array, basis: Array) -> Array:
    """The part of `block` at right angles to an orthonormal `basis`."""
    return block - matmul(basis, tmatmul(basis, block))


def dagger(a: Array) -> Array:
    return jnp.conj(a).mT


def squared(a: Array) -> Array:
    """`|a|²`, entry by entry."""
    return jnp.square(a.real) + jnp.square(a.imag) if jnp.iscomplexobj(a) else jnp.square(a)


def real_product(a: Array, b: Array) -> Array:
    """`Re(conj(a) b)`, entry by entry: the terms of the inner product that gradients are for."""
    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        return a.real * b.real + a.imag * b.imag
    return jnp.real(a) * jnp.real(b)


def clipped(a: Array, limit: Array) -> Array:
    """`a`, with no modulus above `limit`. Signs and phases stay."""
    if not jnp.iscomplexobj(a):
        return jnp.clip(a, -limit, limit)
    return jnp.where(jnp.abs(a) > limit, limit * phase(a), a)


def phase(a: Array) -> Array:
    """`a / |a|`, and zero at zero. Unlike `jnp.sign`, it has the derivative of a turning phase."""
    # Scaled first, as the derivative of a quotient squares the divisor.
    a = divide(a, jnp.abs(lax.stop_gradient(a)))
    return divide(a, jnp.abs(a))


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The type of the real part of a floating type."""
    return jnp.finfo(dtype).dtype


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
    top = largest(jnp.abs(lax.stop_gradient(a)))
    info = jnp.finfo(top.dtype)
    usable = jnp.where((top > 0) & (top < jnp.inf), top, 0.5)
    usable = jnp.clip(usable, 2.0 ** (info.minexp + 1), 2.0 ** (info.maxexp - 4))
    exponent = lax.bitcast_convert_type(usable, f"int{info.bits}") >> info.nmant
    return lax.bitcast_convert_type((exponent + 1) << info.nmant, top.dtype)


def nearest_power_of_two(a: Array) -> Array:
    """A step size that is rounded so is locally constant, and derivatives need not follow it."""
    return jnp.exp2(jnp.round(jnp.log2(lax.stop_gradient(a))))


def norm(a: Array, unit: Array | None = None) -> Array:
    """The Frobenius norm, without overflow and with derivative zero at zero."""
    unit = unit_of(a) if unit is None else unit
    return unit * sqrt(total(squared(a * (1 / unit))))


def typical_size(a: Array) -> Array:
    """The geometric mean of the magnitudes that are not zero. A few outliers hardly move it."""
    size = jnp.abs(lax.stop_gradient(a))
    count = jnp.sum(size > 0, dtype=size.dtype)
    return jnp.sign(count) * jnp.exp(divide(jnp.sum(jnp.log(jnp.where(size > 0, size, 1))), count))


def tamed(a: Array) -> Array:
    """`a`, with nothing more than a thousand times its typical size."""
    return clipped(a, 1e3 * typical_size(a))


def column_norms(a: Array) -> Array:
    return sqrt(total(squared(a), axis=0))


def finite_or_zero(a: Array) -> tuple[Array, Array]:
    """LAPACK can hang on `inf`: return what it may safely see, and whether that is `a` itself."""
    finite = every(jnp.isfinite(a))
    return jnp.where(finite, a, 0), finite


def pseudorandom(rows: int, cols: int, dtype: DTypeLike) -> Array:
    """Fixed pseudo-random numbers of variance one; a column does not depend on `cols`.

    An integer hash compiles several times faster than `jax.random`, and needs no key.
    """
    if jnp.issubdtype(dtype, jnp.complexfloating):
        parts = pseudorandom(rows, 2 * cols, real_dtype(dtype)) * 0.5**0.5
        return lax.complex(parts[:, ::2], parts[:, 1::2])
    i, j = (lax.broadcasted_iota(np.uint32, (rows, cols), axis) for axis in (0, 1))
    return ((_hash(i, j) >> 8).astype(dtype) * 2.0**-23 - 1) * 3**0.5


def random_probe(like: Array, seed: Array) -> Array:
    """Fixed pseudo-random numbers shaped like this array, whose real and imaginary parts lie
    between a half and one and a half in size. Unlike signs, they never cancel exactly.
    """
    dtype = real_dtype(like.dtype)
    h = _hash(lax.iota(np.uint32, like.size).reshape(like.shape), seed)
    uniform = (((h >> shift) & 0xFFFF).astype(dtype) * 2.0**-15 - 1 for shift in (16, 0))
    real, imag = (a + jnp.copysign(0.5, a) for a in uniform)
    return lax.complex(real, imag) if jnp.iscomplexobj(like) else real


def _hash(i: Array, j: Array) -> Array:
    h = (i + np.uint32(1)) * np.uint32(0x9E3779B1) ^ (j + np.uint32(1)) * np.uint32(0x7FEB352D)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        h = (h ^ (h >> 15)) * np.uint32(multiplier)
    return h
