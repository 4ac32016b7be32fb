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
    eps,
    matmul,
    norm,
    outside,
    pseudorandom,
    real_dtype,
)
from jaxsvt._base.batching import worst
from jaxsvt._base.lapack import svd
from jaxsvt._base.loops import alike
from jaxsvt._base.operands import Dense
from jaxsvt._base.tree import Tree
from jaxsvt._threshold.rule import Function
from jaxsvt._threshold.subspace import power_step

_WIDTHS = 16, 48, 128, 320, 800  # Each is compiled, so there are few.
_SMALL = 64  # Up to this side, a full SVD costs about as little as a power step.
_SHARE = 3  # A power step gains nothing if the side is less than this many widths.
_SPARE = 8  # One column in this many is left over, to watch for components that do not fit.
_ROUNDING = 32  # How far a vector that is at rest seems to move, in eps.
_PATIENCE = 3  # Saturated calls in a row before the block widens. The first iterates overshoot.


def _widths(side: int) -> list[int]:
    return [width for width in _WIDTHS if side > _SMALL and _SHARE * width <= side]


class Subspace(Tree):
    """What one call hands to the next, and the values that it found."""

    basis: Array  # The leading right vectors, as many as the widest block has.
    level: Array  # Which of the widths to use next. The one past them is the full SVD.
    saturated: Array  # For how many calls in a row the rank has not fitted in the block.
    sigma: Array  # Those past the block repeat its last, which bounds them.
    mapped: Array  # The singular values of the result.

    @classmethod
    def start(cls, y: Array) -> "Subspace":
        side, zero = min(y.shape), jnp.int32(0)
        basis = pseudorandom(side, max(_widths(side), default=0), y.dtype) / side**0.5
        values = jnp.zeros(side, real_dtype(y.dtype))
        return cls(basis, zero, zero, values, values)


def _whole(y: Array, fn: Function, basis: Array) -> tuple[Array, ...]:
    u, sigma, v = svd(y)
    mapped = fn(sigma)
    return matmul(u * mapped, dagger(v)), v[:, : basis.shape[1]], sigma, mapped, 0 * sigma[0]


def _partial(width: int, y: Array, fn: Function, basis: Array) -> tuple[Array, ...]:
    q, core, p = power_step(Dense(y), basis[:, :width])
    u, sigma, v = svd(core)
    u, v, sigma = matmul(q, u), matmul(p, v), jnp.pad(sigma, (0, len(basis) - width), mode="edge")
    mapped = fn(sigma)
    # How far a vector moved out of the old subspace bounds its error.
    drift = jnp.maximum(column_norms(outside(v, basis[:, :width])) - _ROUNDING * eps(y.dtype), 0)
    # The first dropped value may be too low by that share, and so belong above the threshold.
    rank = jnp.sum(mapped[:width] > 0, dtype=jnp.int32)
    first_dropped = jnp.arange(len(sigma)) == rank
    at_most = sigma * jnp.where(first_dropped, 1 + drift.at[rank].get(mode="clip"), 1)
    error = norm(mapped[:width] * drift) + norm(fn(at_most) - mapped) + norm(mapped[width:])
    x = matmul(u * mapped[:width], dagger(v))
    return x, basis.at[:, :width].set(v), sigma, mapped, error


def map_leading(y: Array, fn: Function, last: Subspace) -> tuple[Array, Subspace, Array]:
    """About `U diag(fn(σ)) Vᴴ`, the next call's subspace, and an estimate of the error.

    It has no derivative.
    """
    if y.shape[0] < y.shape[1]:
        x, subspace, error = map_leading(dagger(y), fn, last)
        return dagger(x), subspace, error
    if not (widths := _widths(y.shape[1])):
        x, _, sigma, mapped, error = _whole(y, fn, last.basis)
        return x, last.replace(sigma=sigma, mapped=mapped), error

    routes: list[Callable[..., Any]] = [*(partial(_partial, w) for w in widths), _whole]
    level = worst(last.level)
    x, basis, sigma, mapped, error = lax.switch(level, routes, *alike((y, fn, last.basis)))
    capacities = jnp.array([w - w // _SPARE for w in widths], jnp.int32)
    needed = jnp.sum(jnp.sum(mapped > 0, dtype=jnp.int32) > capacities, dtype=jnp.int32)
    saturated = jnp.where(needed > level, last.saturated + 1, 0)
    level = jnp.where(saturated >= _PATIENCE, level + 1, jnp.minimum(level, needed))
    return x, Subspace(basis, level, saturated % _PATIENCE, sigma, mapped), error
