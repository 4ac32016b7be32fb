"""The leading singular values and right vectors, by power steps that check their own error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import (
    column_norms,
    divide,
    eps,
    matmul,
    norm,
    pseudorandom,
    sqrt,
    unit_of,
)
from jaxsvt._base.lapack import svd
from jaxsvt._base.loops import while_loop
from jaxsvt._base.operands import Dense
from jaxsvt._threshold.gram import ACCURACY, Right, by_gram
from jaxsvt._threshold.power import partial_svd
from jaxsvt._threshold.spectrum import Threshold

_SPARE = 8  # Columns beyond those that may be kept.
_PATIENCE = 8  # After so many steps, a larger error will do.
_THIN, _LEAST_SIDE = 8, 256  # Power steps win if the side is this many blocks, and at least this.
_LATE, _ROUNDING = (
    10,
    30,
)  # The factor on `ACCURACY` after `_PATIENCE` steps; a product's error in eps.


def is_worthwhile(shape: tuple[int, ...], most: int | None) -> bool:
    return most is not None and min(shape) >= max(_THIN * (most + _SPARE), _LEAST_SIDE)


class _Ritz(NamedTuple):
    sigma: Array
    v: Array
    error: Array
    steps: Array


def _ceiling(sigma: Array, residuals: Array, keep: Array, n: int, steps: Array) -> Array:
    """What no singular value beyond the kept ones is likely to exceed.

    One that is `t` times the first dropped estimate began with a share of about `√(spare / n)` in
    the block, which each step multiplies by `t²`. It would show in the `residuals`.
    """
    first = jnp.max(jnp.where(keep, 0, sigma))
    miss = divide(norm(jnp.where(keep, 0, residuals)), first)
    t = 1 + 2 ** (jnp.arange(-60, 30, dtype=sigma.dtype) / 3)
    share = jnp.minimum(0.3 * (_SPARE / n) ** 0.5 * t ** (2 * steps.astype(t.dtype) - 1), 0.5)
    return first * jnp.min(jnp.where(share * (t * t - 1) >= miss, t, jnp.inf))


def _error(sigma: Array, residuals: Array, ceiling: Array, rule: Threshold) -> Array:
    """Of the thresholded matrix. A kept vector is off by its residual over its gap."""
    keep, ceiling = rule.keeps(sigma), jnp.nan_to_num(ceiling, nan=0, posinf=jnp.inf)
    gap, highest = sigma - ceiling, jnp.maximum(sigma, ceiling)
    whole = 1.5 * jnp.where(highest > rule.tau, rule.shrunk(highest), 0)
    turned = jnp.where(keep & (gap > 0), residuals * (rule(sigma) + residuals) / gap, jnp.inf)
    return jnp.sqrt(jnp.sum(jnp.square(jnp.minimum(turned, whole)[: rule.most])))


def _leading(y: Array, rule: Threshold) -> Right:
    assert rule.most is not None
    (_, n), width, unit = y.shape, rule.most + _SPARE, unit_of(y)
    size, inverse = norm(y, unit) / unit, (1 / unit).astype(y.dtype)
    scaled, precision = rule.replace(tau=rule.tau / unit), eps(y.dtype)

    def step(last: _Ritz) -> _Ritz:
        u, sigma, v = partial_svd(Dense(y), last.v)
        sigma, steps = sigma / unit, last.steps + 1
        residuals = column_norms(matmul(y, v) * inverse - u * sigma.astype(y.dtype))
        ceiling = _ceiling(sigma, residuals, scaled.keeps(sigma), n, steps)
        return _Ritz(sigma, v, _error(sigma, residuals, ceiling, scaled), steps)

    def is_accurate(found: _Ritz) -> Array:
        # A large mean must not hide the error in all the rest.
        rest = sqrt(size**2 - found.sigma[0] ** 2)
        allowed = (
            ACCURACY * jnp.where(found.steps < _PATIENCE, rest, _LATE * rest) + _ROUNDING * size
        )
        return (found.steps > 1) & (found.error <= precision * allowed)

    def unfinished(found: _Ritz) -> Array:
        # The steps may cost about half of what the whole spectrum does.
        return ~is_accurate(found) & (found.steps < max(n // (3 * width), 3)) & jnp.isfinite(size)

    def exact() -> Right:
        whole = by_gram(*jax.tree.map(lambda a: a[None], (y, rule)))
        return whole[0][0, :width], whole[1][0, :, :width]

    start = pseudorandom(n, width, y.dtype) / n**0.5
    first = _Ritz(jnp.zeros(width, unit.dtype), start, size, jnp.int32(0))
    found = while_loop(unfinished, step, first)
    return lax.cond(is_accurate(found), lambda: (found.sigma * unit, found.v), exact)


def by_power(y: Array, rule: Threshold) -> Right:
    """For a stack of matrices that are not wide, and a `rule` with a `tau` for each."""
    if len(y) == 1:
        return jax.tree.map(lambda a: a[None], _leading(y[0], rule.replace(tau=rule.tau[0])))
    return lax.map(lambda member: _leading(*member), (y, rule))


def leading_by_svd(y: Array, rule: Threshold) -> Right:
    assert rule.most is not None
    _, sigma, v = svd(y)
    return sigma[: rule.most + _SPARE], v[:, : rule.most + _SPARE]
