"""The operators on dense arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxsvt._base.arithmetic import finite_or_zero, squared
from jaxsvt._base.checks import (
    as_array,
    as_real,
    check_count,
    check_shape,
    concrete,
    forgiven,
    require,
    working_dtype,
)
from jaxsvt._base.lapack import svd
from jaxsvt._base.loops import alike, on_mesh_of, placed
from jaxsvt._base.programs import jit
from jaxsvt._base.svd_derivative import mean_gram, scaled_factors
from jaxsvt._base.tangents import differentiate_as, nan_derivative
from jaxsvt._threshold.functions import mapped, traced
from jaxsvt._threshold.routes import check_method, threshold
from jaxsvt._threshold.spectrum import Threshold


@functools.partial(jit, static_argnames="method")
def _threshold(y: Array, rule: Threshold, method: str) -> Array:
    def one(y: Array, tau: Array) -> Array:
        return threshold(y, rule.replace(tau=tau), method)

    with on_mesh_of(y), on_mesh_of(rule.tau):
        return jnp.vectorize(one, signature="(m,n),()->(m,n)")(*alike(placed((y, rule.tau))))


def _matrices(y: ArrayLike, name: str) -> Any:
    array = as_array(y, name)
    check_shape(array.shape[-2:], name)
    array = array.astype(working_dtype(array.dtype), copy=False)
    if (known := concrete(array)) is not None:
        require(np.isfinite(known), known, f"`{name}` must be finite")
    return array


@jit
def _sizes(y: Array) -> Array:
    """The norm of each matrix, in one pass. It may overflow."""
    return jnp.sqrt(jnp.sum(squared(lax.stop_gradient(y)), axis=(-2, -1)))


def _checked(y: ArrayLike, tau: ArrayLike, method: str, hard: bool, most: int | None) -> Array:
    array = _matrices(y, "y")
    level = as_real(tau, "tau", jnp.finfo(array.dtype).dtype)
    level = forgiven(level, _sizes(array) if concrete(level) is None else array)
    require(level >= 0, level, "`tau` must not be negative or NaN")
    try:
        jnp.broadcast_shapes(array.shape[:-2], level.shape)
    except ValueError:
        raise ValueError(
            f"`tau` has shape {level.shape}, which does not fit a `y` of shape {array.shape}."
        ) from None
    if most is not None:
        most = check_count(most, "max_rank", 1)
        most = most if most < min(array.shape[-2:]) else None
    if check_method(method) == "newton" and most is not None:
        raise ValueError(
            '`max_rank` does not go with `method="newton"`, which ranks no components.'
        )
    return _threshold(array, Threshold(level, hard, most), method)


def soft_threshold(
    y: ArrayLike, tau: ArrayLike, *, method: str = "auto", max_rank: int | None = None
) -> Inexact[Array, "... m n"]:
    """Lower every singular value by `tau`, stopping at zero: `U max(Σ - τ, 0) Vᴴ`.

    This is the proximal operator of `τ‖X‖_*`. Its derivatives, of any order, are right at tied and
    zero singular values. At the kink, `σ = τ`, the component counts as dropped.

    Args:
        y: `(..., m, n)`, real or complex.
        tau: A scalar, or one per matrix; not negative. Under a trace, bad input gives NaN.
        method: `"svd"`, `"newton"` (matrix products only, though its derivative takes an SVD) or
            `"auto"`. That takes a faster route wherever it is within `1e-4 ‖y‖` in float32, or
            `2e-13 ‖y‖` in float64, and the SVD elsewhere.
        max_rank: Keep at most this many components. Of a large matrix `"auto"` then computes no
            others, unless the result would be off by more than ten times as much.

    Returns:
        An array shaped like `y`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.soft_threshold(jnp.diag(jnp.array([3.0, 1.0])), 2.0).round(4).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    return _checked(y, tau, method, False, max_rank)


def hard_threshold(
    y: ArrayLike, tau: ArrayLike, *, method: str = "auto", max_rank: int | None = None
) -> Inexact[Array, "... m n"]:
    """Keep the singular values above `tau` unchanged and drop the rest.

    The arguments are those of `soft_threshold`. The derivative in `tau` is zero; the jump at
    `σ = τ` is ignored and the component counts as dropped.

    Returns:
        An array shaped like `y`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.hard_threshold(jnp.diag(jnp.array([3.0, 1.0])), 2.0).round(4).tolist()
        [[3.0, 0.0], [0.0, 0.0]]
    """
    return _checked(y, tau, method, True, max_rank)


def map_singular_values(y: ArrayLike, fn: Callable[[Array], Array]) -> Inexact[Array, "... m n"]:
    """`U diag(fn(σ)) Vᴴ`, for any JAX function of the singular values.

    Derivatives reach `y` and the arrays that `fn` closes over. First derivatives are right at
    ties if `fn` treats tied values alike, and at zeros if it keeps zero at zero. Otherwise there is
    none, and the result is merely finite. Higher ones need distinct values.

    Args:
        y: `(..., m, n)`, real or complex. Under a trace, one that is not finite gives NaN.
        fn: Takes the `min(m, n)` falling singular values of one matrix, and returns as many real
            numbers. It may couple them.

    Returns:
        An array shaped like `y`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> y = jnp.diag(jnp.array([3.0, 1.0]))
        >>> jaxsvt.map_singular_values(y, lambda s: s / s.sum()).round(4).tolist()
        [[0.75, 0.0], [0.0, 0.25]]
    """
    array = _matrices(y, "y")
    return mapped(array, traced(fn, array))


def _smooth_norm(y: Array) -> Array:
    known = svd(y)
    sigma = known[1]
    keep = sigma > max(y.shape) * jnp.finfo(y.dtype).eps * sigma[0]
    factors, unit = scaled_factors(y, jnp.zeros_like(sigma[0]), known, keep)
    return unit * jnp.trace(mean_gram(factors)).real + jnp.where(keep, 0, sigma).sum()


@jit
@functools.partial(jnp.vectorize, signature="(m,n)->()")
def _nuclear_norm(y: Array) -> Array:
    safe, good = finite_or_zero(y)
    total = differentiate_as(_smooth_norm)(lambda y: svd(y)[1].sum())(safe)
    return nan_derivative(jnp.where(good, total, jnp.nan), ~good, y.real)


def nuclear_norm(x: ArrayLike) -> Float[Array, "..."]:
    """The sum of the singular values of each matrix in `(..., m, n)`.

    Its gradient is `U Vᴴ` over the singular values above rounding error: the smallest
    subgradient, which is zero at zero.

    Args:
        x: `(..., m, n)`, real or complex.

    Returns:
        An array of shape `(...)`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> float(jaxsvt.nuclear_norm(jnp.diag(jnp.array([3.0, -1.0]))))
        4.0
    """
    return _nuclear_norm(_matrices(x, "x"))
