"""The operators on dense arrays."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from jaxsvt._base.arithmetic import dagger, finite_or_zero, matmul
from jaxsvt._base.checks import (
    as_array,
    as_real,
    check_shape,
    concrete,
    forgiven,
    require,
    working_dtype,
)
from jaxsvt._base.lapack import svd
from jaxsvt._base.loops import alike
from jaxsvt._base.programs import jit
from jaxsvt._base.tangents import differentiate_as, nan_derivative
from jaxsvt._threshold.derivative import mean_gram
from jaxsvt._threshold.exact import scaled_factors
from jaxsvt._threshold.newton import newton

METHODS = ("auto", "svd", "newton")
_TINY = "newton on a CPU, and svd elsewhere"


def check_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, but it is {method!r}.")
    return method


def _by_svd(y: Array, tau: Array, hard: bool) -> Array:
    u, sigma, v = svd(y)
    kept = jnp.where(sigma <= tau, 0, sigma if hard else sigma - tau)
    return matmul(u * kept.astype(y.dtype), dagger(v))


def _by_newton(y: Array, tau: Array, hard: bool) -> Array:
    return newton(y, tau, hard).matrix


def _smooth(y: Array, tau: Array, hard: bool) -> Array:
    known = svd(y)
    factors, unit = scaled_factors(y, 0 * tau if hard else tau, known, known[1] > tau)
    x = matmul(factors[0], dagger(factors[1])) * unit.astype(y.dtype)
    # At τ = 0 the operator is the identity, also along singular values that are zero.
    moved = _smooth_in_tau(known, tau, hard).astype(y.dtype)
    return jnp.where((tau == 0) & (known[1][-1] == 0), y - moved, x)


def _smooth_in_tau(known: tuple[Array, Array, Array], tau: Array, hard: bool) -> Array:
    u, sigma, v = known
    slope = matmul(u * (sigma > 0).astype(u.dtype), dagger(v))
    return slope * (0 * tau if hard else jnp.where(tau == 0, tau, 0)).astype(u.dtype)


def threshold_one(y: Array, tau: Array, method: str, hard: bool) -> Array:
    """Threshold one matrix, with derivatives."""

    def value(y: Array, tau: Array) -> Array:
        routes = {"newton": _by_newton, "svd": _by_svd}
        if method == _TINY:
            cpu, default = (functools.partial(route, hard=hard) for route in routes.values())
            return lax.platform_dependent(y, tau, cpu=cpu, default=default)
        return routes[method](y, tau, hard)

    return differentiate_as(functools.partial(_smooth, hard=hard))(value)(y, tau)


@functools.partial(jit, static_argnames=("method", "hard"))
def _threshold(y: Array, tau: Array, method: str, hard: bool) -> Array:
    def one(y: Array, tau: Array) -> Array:
        good = jnp.isfinite(y).all() & (tau >= 0)
        x = threshold_one(jnp.where(good, y, 0), jnp.where(good, tau, 1), method, hard)
        return nan_derivative(jnp.where(good, x, jnp.nan), ~good, (y, tau))

    batch = jnp.broadcast_shapes(y.shape[:-2], tau.shape)
    y, tau = alike((jnp.broadcast_to(y, batch + y.shape[-2:]), jnp.broadcast_to(tau, batch)))
    return jnp.vectorize(one, signature="(m,n),()->(m,n)")(y, tau)


def _matrices(y: ArrayLike, name: str) -> Any:
    array = as_array(y, name)
    check_shape(array.shape[-2:], name)
    array = array.astype(working_dtype(array.dtype), copy=False)
    if (known := concrete(array)) is not None:
        require(np.isfinite(known), known, f"`{name}` must be finite")
    return array


def _checked(y: ArrayLike, tau: ArrayLike, method: str, hard: bool) -> Array:
    array = _matrices(y, "y")
    level = forgiven(as_real(tau, "tau", jnp.finfo(array.dtype).dtype), array)
    require(level >= 0, level, "`tau` must not be negative or NaN")
    try:
        batch = jnp.broadcast_shapes(array.shape[:-2], level.shape)
    except ValueError:
        raise ValueError(
            f"`tau` has shape {level.shape}, which does not fit a `y` of shape {array.shape}."
        ) from None
    if check_method(method) == "auto":
        method = _choose(batch, array, hard)
    return _threshold(array, level, method, hard)


def _choose(batch: tuple[int, ...], y: Array, hard: bool) -> str:
    """The faster method, as `benchmarks/newton.py` measures it.

    On a CPU, sixty small products cost as much as an SVD or more, unless they are so small that XLA
    fuses them into plain loops. Accelerators have not been measured. Near its jump, hard
    thresholding is more accurate by the SVD.
    """
    tiny = max(y.shape[-2:]) <= 3 and math.prod(batch) >= 1024 and not jnp.iscomplexobj(y)
    return _TINY if tiny and not hard else "svd"


def soft_threshold(
    y: ArrayLike, tau: ArrayLike, *, method: str = "auto"
) -> Inexact[Array, "... m n"]:
    """Lower every singular value by `tau`, stopping at zero: `U max(Σ - τ, 0) Vᴴ`.

    This is the proximal operator of `τ‖X‖_*`. Its derivatives, of any order, are right at tied and
    zero singular values. At the kink, `σ = τ`, the component counts as dropped.

    Args:
        y: `(..., m, n)`, real or complex.
        tau: A scalar, or one per matrix; not negative. Under a trace, bad input gives NaN.
        method: `"svd"`, `"newton"` (matrix products only) or `"auto"`, which takes the SVD except
            for large batches of tiny matrices on a CPU. Derivatives always use one SVD.

    Example:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.soft_threshold(jnp.diag(jnp.array([3.0, 1.0])), 2.0).round(4).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    return _checked(y, tau, method, hard=False)


def hard_threshold(
    y: ArrayLike, tau: ArrayLike, *, method: str = "auto"
) -> Inexact[Array, "... m n"]:
    """Keep the singular values above `tau` unchanged and drop the rest.

    The arguments are those of `soft_threshold`. The derivative in `tau` is zero; the jump at
    `σ = τ` is ignored and the component counts as dropped.

    Example:
        >>> import jax.numpy as jnp, jaxsvt
        >>> jaxsvt.hard_threshold(jnp.diag(jnp.array([3.0, 1.0])), 2.0).round(4).tolist()
        [[3.0, 0.0], [0.0, 0.0]]
    """
    return _checked(y, tau, method, hard=True)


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

    Example:
        >>> import jax.numpy as jnp, jaxsvt
        >>> float(jaxsvt.nuclear_norm(jnp.diag(jnp.array([3.0, -1.0]))))
        4.0
    """
    return _nuclear_norm(_matrices(x, "x"))
