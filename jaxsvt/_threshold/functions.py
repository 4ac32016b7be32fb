"""A user's function of the singular values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import dagger, divide, matmul
from jaxsvt._base.closure import Closure, close
from jaxsvt._base.lapack import Svd, svd
from jaxsvt._base.loops import alike, on_mesh_of, placed
from jaxsvt._base.programs import broadcasting, jit
from jaxsvt._threshold.rule import Function, spectral
from jaxsvt._threshold.spectrum import Spectrum


def traced(fn: Callable[[Array], Any], y: Any) -> Closure:
    count = min(y.shape[-2:])
    if not callable(fn):
        raise ValueError(f"`fn` must be a function of the singular values, but it is {fn!r}.")

    def checked(sigma: Array) -> Any:
        values = fn(sigma)
        if isinstance(values, tuple | dict | None) or jnp.iscomplexobj(jnp.asarray(values)):
            raise ValueError(f"`fn` must return one array of real numbers, not {values!r}.")
        if (shape := jnp.asarray(values).shape) != (count,):
            raise ValueError(
                f"`fn` must return one number for each singular value, of shape {(count,)}, but "
                f"it returns shape {shape}."
            )
        return values

    return close(checked, (count,), jnp.finfo(y.dtype).dtype, beside=y)


@jax.custom_jvp
def _triplets(y: Array) -> Svd:
    """The SVD of a matrix that is not wide. Vectors do not move where they have no derivative."""
    return svd(y)


@_triplets.defjvp
@broadcasting
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Svd, Svd]:
    known = u, sigma, v = _triplets(*primals)
    image, s = matmul(tangents[0], v), sigma.astype(u.dtype)
    k = matmul(dagger(u), image)
    both = divide(k + dagger(k), 2 * (s - s[:, None]))
    apart = divide(k - dagger(k), 2 * (s + s[:, None]))
    left = matmul(u, both + apart)
    if len(u) > len(v):
        left += divide(image - matmul(u, k), s)
    return known, (left, jnp.diagonal(k).real, matmul(v, both - apart))


def _smooth(y: Array, fn: Function) -> Array:
    u, sigma, v = _triplets(y)
    return matmul(u * fn(sigma).astype(y.dtype), dagger(v))


def singular_values(y: Array) -> Array:
    """Those of one matrix, with derivatives."""
    return _triplets(dagger(y) if y.shape[0] < y.shape[1] else y)[1]


def map_one(y: Array, fn: Function) -> Array:
    """`U diag(fn(σ)) Vᴴ` for one matrix, with derivatives."""
    if y.shape[0] < y.shape[1]:
        return dagger(map_one(dagger(y), fn))
    return spectral(_smooth, y, fn, Spectrum.exact(y))


@jit
def mapped(y: Array, fn: Closure) -> Array:
    with on_mesh_of(y):
        y, fn = alike((y, placed(fn)))
        return jnp.vectorize(lambda y: map_one(y, fn), signature="(m,n)->(m,n)")(y)
