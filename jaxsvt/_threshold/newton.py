"""Thresholding with no SVD: a polar factor and a matrix sign, by products alone.

With `Y = W Z` and the projector `P = (I + sign(Z - τ)) / 2`, soft thresholding is `W (Z - τ) P`
and hard thresholding is `Y P`. Both `W` and the sign come from the scaled Newton-Schulz iteration,
which needs no inverse and so has no trouble with a singular matrix or a value at the threshold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import dagger, divide, eps, finite_or_zero, matmul, tmatmul, unit_of
from jaxsvt._base.loops import while_loop


class Newton(NamedTuple):
    matrix: Array
    rank: Array
    polar_steps: Array
    sign_steps: Array


def _size(a: Array) -> Array:
    return jnp.sqrt(jnp.sum(jnp.square(jnp.abs(a))))


def _spectral_bound(a: Array) -> Array:
    """An upper bound on `‖a‖₂`: the 4-norm of its singular values."""
    return jnp.sqrt(_size(tmatmul(a, a)))


def _flatten(w: Array, low: Array, hermitian: bool = False) -> tuple[Array, Array]:
    """Drive the singular values in `[low, 1]` to one; smaller ones stay below one."""

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, low, count = carry
        # The best scaling for a small `low` would send 1 nearly to 0 and lose its digits.
        safe = jnp.maximum(low, 0.1)
        alpha = jnp.sqrt(3 / (1 + safe + safe * safe))
        a, b = 1.5 * alpha, 0.5 * alpha**3
        square = matmul(w, w) if hermitian else tmatmul(w, w)
        factor = (
            a.astype(w.dtype) * jnp.eye(len(square), dtype=w.dtype) - b.astype(w.dtype) * square
        )
        return matmul(w, factor), a * low - b * low**3, count + 1

    goal = 1 - 4 * eps(w.dtype)
    w, _, count = while_loop(lambda c: (c[1] < goal) & (c[2] < 64), step, (w, low, jnp.int32(0)))
    return w, count


def _sign(a: Array, hard: bool) -> tuple[Array, Array]:
    """The sign of a Hermitian matrix, in rounds that each resolve smaller eigenvalues."""
    bound = _spectral_bound(a)
    a = divide(a, bound.astype(a.dtype))
    low = jnp.asarray(eps(a.dtype) ** 0.35, bound.dtype)
    enough = eps(a.dtype) * (8 + len(a) ** 0.5)

    def another(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        sign, count = _flatten(carry[0], low, hermitian=True)
        sign = (sign + dagger(sign)) / 2
        defect = jnp.eye(len(a), dtype=a.dtype) - matmul(sign, sign)
        # In soft thresholding an unresolved eigenvalue costs no more than its own size.
        error = _size(defect) / len(a) ** 0.5 if hard else _size(matmul(defect, a))
        return sign, error, carry[2] + count, carry[3] + 1

    def unresolved(carry: tuple[Array, ...]) -> Array:
        return ((carry[1] > enough) | (carry[3] == 0)) & (carry[3] < 3)

    start: tuple[Array, ...] = (a, jnp.ones_like(bound), jnp.int32(0), jnp.int32(0))
    sign, _, steps, _ = while_loop(unresolved, another, start)
    return sign, steps


def newton(y: Array, tau: Array, hard: bool = False) -> Newton:
    """Threshold one matrix, to rounding error. Not differentiable."""
    if y.shape[0] < y.shape[1]:
        flipped = newton(dagger(y), tau, hard)
        return flipped._replace(matrix=dagger(flipped.matrix))
    y, finite = finite_or_zero(y)
    unit = unit_of(y)
    y = y / unit.astype(y.dtype)
    bound = _spectral_bound(y)
    tau = jnp.minimum(tau / unit, 2 * bound)
    # Values below τ are dropped anyway, so their part of the polar factor need not converge.
    low = jnp.clip(divide(tau, bound), eps(y.dtype), 1)
    w, polar_steps = _flatten(divide(y, bound.astype(y.dtype)), low)
    z = tmatmul(w, y)
    identity = jnp.eye(len(z), dtype=y.dtype)
    if hard:  # The sign of zero would keep half of a component that lies exactly at τ.
        tau += 8 * eps(y.dtype) * bound
    excess = (z + dagger(z)) / 2 - tau.astype(y.dtype) * identity
    sign, sign_steps = _sign(excess, hard)
    projector = (identity + sign) / 2
    x = matmul(y, projector) if hard else matmul(w, matmul(excess, projector))
    trace = jnp.where(bound > 0, jnp.trace(projector).real, 0)
    x = jnp.where(trace < 0.25, 0, x) * unit.astype(y.dtype)
    rank = jnp.round(trace).astype(jnp.int32)
    return Newton(jnp.where(finite, x, jnp.nan), rank, polar_steps, sign_steps)
