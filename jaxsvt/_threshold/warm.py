"""A function of the singular values of a dense matrix that changes little from call to call.

If the function drops most of them, one block power step from the last right subspace finds the
rest: a partial SVD. The block's width follows the rank, up to the full SVD.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import (
    column_norms,
    dagger,
    divide,
    eps,
    matmul,
    norm,
    outside,
    pseudorandom,
    real_dtype,
)
from jaxsvt._base.batching import worst
from jaxsvt._base.lapack import suits_jacobi, svd, svd_eps, thresholded
from jaxsvt._base.loops import alike
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.operands import Dense
from jaxsvt._base.small_reductions import count
from jaxsvt._base.tree import Tree
from jaxsvt._threshold.gram import LEAST_SIZE, rough_spectrum
from jaxsvt._threshold.power import partial_svd
from jaxsvt._threshold.rule import Function
from jaxsvt._threshold.spectrum import Threshold

_WIDTHS = 16, 48, 128, 320, 800  # Each is compiled, so there are few.
_SMALL = 64  # Up to this side, a full SVD costs about as little as a power step.
_SHARE = 3  # A power step gains nothing if the side is less than this many widths.
_SPARE = 8  # One column in this many is left over, to watch for components that do not fit.
_ROUNDING = 32  # How far a vector that is at rest seems to move, in eps.
_SETTLED = 4  # The error that a sweep from the exact vectors reports, in eps σ₁.
_PATIENCE = 3  # Saturated calls in a row before the block widens. The first iterates overshoot.


def _widths(side: int) -> list[int]:
    return [width for width in _WIDTHS if side > _SMALL and _SHARE * width <= side]


class Subspace(Tree):
    """What one call hands to the next, and the values that it found."""

    basis: Array  # The leading right vectors, as many as the widest block has, or all.
    level: Array  # Which of the widths to use next. The one past them is the full SVD.
    saturated: Array  # For how many calls in a row the rank has not fitted in the block.
    sigma: Array  # Those past the block repeat its last, which bounds them.
    mapped: Array  # The singular values of the result.

    @classmethod
    def start(cls, y: Array, whole: bool = False) -> "Subspace":
        """`components` needs the `whole` basis."""
        side, zero = min(y.shape), jnp.int32(0)
        width = side if whole else max(_widths(side), default=0)
        basis = pseudorandom(side, width, y.dtype) / side**0.5
        values = jnp.zeros(side, real_dtype(y.dtype))
        return cls(basis, zero, zero, values, values)

    def widest_if(self, condition: Array) -> "Subspace":
        """For a rank that is known to be high."""
        return self.replace(level=jnp.where(condition, len(_widths(len(self.basis))), self.level))

    @property
    def is_whole(self) -> Array:
        """Whether the next call finds the whole spectrum."""
        return self.level == len(_widths(len(self.basis)))


def _whole(y: Array, fn: Function, basis: Array) -> tuple[Array, ...]:
    if isinstance(fn, Threshold) and fn.is_plain and basis.size and suits_jacobi(y, warm=True):
        x, sigma, v, error = thresholded(y, fn.tau, basis)
        mapped = fn(sigma)
        return x, v, sigma, mapped, jnp.maximum(error - _SETTLED * eps(y.dtype) * sigma[0], 0)
    u, sigma, v = svd(y)
    mapped = fn(sigma)
    return matmul(u * mapped, dagger(v)), v[:, : basis.shape[1]], sigma, mapped, 0 * sigma[0]


def _by_gram(y: Array, fn: Function, basis: Array) -> tuple[Array, ...]:
    assert isinstance(fn, Threshold)
    spectrum, error = rough_spectrum(y, fn.tau)
    mapped = fn(spectrum.sigma)
    x = spectrum.rebuilt(y, mapped)
    return x, spectrum.v[:, : basis.shape[1]], spectrum.sigma, mapped, error


def _partial(width: int, y: Array, fn: Function, basis: Array) -> tuple[Array, ...]:
    u, sigma, v = partial_svd(Dense(y), basis[:, :width])
    sigma = jnp.pad(sigma, (0, len(basis) - width), mode="edge")
    mapped = fn(sigma)
    # How far a vector moved out of the old subspace bounds its error.
    drift = jnp.maximum(
        column_norms(outside(v, basis[:, :width])) - _ROUNDING * svd_eps(y.dtype), 0
    )
    # The first dropped value may be too low by that share, and so belong above the threshold.
    rank = count(mapped[:width] > 0)
    first_dropped = jnp.arange(len(sigma), dtype=rank.dtype) == rank
    at_most = sigma * jnp.where(first_dropped, 1 + drift.at[rank].get(mode="clip"), 1)
    error = norm(mapped[:width] * drift) + norm(fn(at_most) - mapped) + norm(mapped[width:])
    x = matmul(u * mapped[:width], dagger(v))
    return x, basis.at[:, :width].set(v), sigma, mapped, error


def _level(rank: Array, widths: list[int]) -> Array:
    """The first of the widths that holds this rank with columns to spare."""
    return sum(((rank > w - w // _SPARE).astype(rank.dtype) for w in widths), 0 * rank)


def map_leading(
    y: Array, fn: Function, last: Subspace, by_gram: Array | None = None
) -> tuple[Array, Subspace, Array]:
    """About `U diag(fn(σ)) Vᴴ`, the next call's subspace, and an estimate of the error.

    If `by_gram` is true, the whole spectrum comes from the Gram matrix. That is for a soft
    `Threshold` of a `y` whose squares are in range. The result has no derivative.
    """
    if y.shape[0] < y.shape[1]:
        x, subspace, error = map_leading(dagger(y), fn, last, by_gram)
        return dagger(x), subspace, error
    widths = _widths(y.shape[1])
    routes: list[Callable[..., Any]] = [partial(_partial, width) for width in widths]
    level = route = worst(last.level)
    if by_gram is not None and y.size >= LEAST_SIZE and not suits_jacobi(y, warm=True):
        routes.append(_by_gram)
        route = level + ((level == len(widths)) & worst(~by_gram)).astype(level.dtype)
    found = lax.switch(route, [*routes, _whole], *alike((y, fn, last.basis)))
    x, basis, sigma, mapped, error = found

    if not widths:
        return x, last.replace(basis=basis, sigma=sigma, mapped=mapped), error
    needed = _level(count(mapped > 0), widths)
    saturated = jnp.where(needed > level, last.saturated + 1, 0)
    widens = saturated >= _PATIENCE
    level = jnp.where(widens, level + 1, jnp.minimum(level, needed))
    return x, Subspace(basis, level, jnp.where(widens, 0, saturated), sigma, mapped), error


def components(y: Array, found: Subspace) -> LowRank:
    """The factors of what `map_leading` made of `y`."""
    if y.shape[0] < y.shape[1]:
        x = components(dagger(y), found)
        return LowRank(x.v, x.s, x.u)

    def left(width: int, y: Array, mix: Array) -> Array:
        return jnp.pad(matmul(y, mix[:, :width]), ((0, 0), (0, len(mix) - width)))

    widths, kept = _widths(y.shape[1]), found.mapped > 0
    mix = found.basis * divide(kept.astype(found.sigma.dtype), found.sigma)
    routes = [partial(left, width) for width in (*widths, y.shape[1])]
    u = lax.switch(worst(_level(count(kept), widths)), routes, *alike((y, mix)))
    return LowRank(u, found.mapped, found.basis)
