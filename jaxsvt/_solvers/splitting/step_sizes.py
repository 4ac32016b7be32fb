"""The rule for the penalty parameters ρ, which are the inverse step sizes of the proximal maps.

Over a window of steps, each term's multiplier `λ` should move as far as `ρ` times its `y`. If `λ`
moves further it is what lags, and a larger ρ speeds it up. This is residual balancing, in a form
that is free of units. The windows grow, so that ρ settles. Each ρ is a power of two.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, eps, nearest_power_of_two
from jaxsvt._base.reductions import in_rows, lengths
from jaxsvt._base.tree import Tree, scale, subtract
from jaxsvt._solvers.splitting.scales import ModelScales

RELAXATION = 1.6  # The α of the splitting. Any below two converges, and about this is fastest.
_WINDOW, _GROWTH = 5, 5  # A window has so many steps, and one more for so many before it.
_PACE = 0.7  # The share of the way to the balanced value that an update goes, in logarithms.
_LEAP = 10.0  # The most that an update changes ρ by.
_DEAD_BAND = 1.5  # A smaller change is not worth restarting the acceleration for.
# How far a term's ρ may be above the shared one, which conditions the update of `x`, and below it.
# A constraint that is active in only a few entries seems to want a small ρ, and would then lag.
_ABOVE, _BELOW = 30.0, 5.0
_MARGIN = 3.0  # Splitting is stable if ρ is this many times a term's negative curvature.
_NOISE = 30  # Moves of fewer eps than this say nothing.
_DIGITS = 0.25  # The share of the digits of `y` that may be lost in `v`.
_EXTREME = 1.5  # The shared ρ stays within this power of eps of its first value.


class StepSizes(Tree):
    rho: Array  # For each proximal term.
    shared: Array  # The curvature in `x` that `ρ gain²` stays near.
    y: list[Any]  # At the start of the window.
    multipliers: list[Any]
    due: Array  # The step at which the window ends.
    indefinite: Array  # Whether the update of `x` has met negative curvature in it.

    @classmethod
    def start(cls, scales: ModelScales, y: list[Any], multipliers: list[Any]) -> "StepSizes":
        rho = jnp.where(scales.unit_step, 1, nearest_power_of_two(scales.rho(scales.curvature)))
        return cls(rho, scales.curvature, y, multipliers, jnp.int32(0), jnp.array(False))


def window_end(step: Array) -> Array:
    """The step at which a window that begins at this one ends."""
    return step + _WINDOW + lax.div(step, jnp.int32(_GROWTH))


def balancing_factor(dual: Array, primal: Array, noise: Array) -> Array:
    """That on ρ, after a window in which `λ / ρ` and `y` moved this far."""
    return jnp.clip(divide(dual + noise, primal + noise) ** _PACE, 1 / _LEAP, _LEAP)


def rebalanced(
    old: StepSizes,
    scales: ModelScales,
    y: list[Any],
    multipliers: list[Any],
    concavity: Array,
    size: Array,
    step: Array,
) -> StepSizes:
    """Those for the next window. `size` is `‖x‖`."""
    root, inverse = jnp.sqrt(old.rho), scales.inverse_unit

    moved, pulled = subtract(y, old.y), subtract(multipliers, old.multipliers)
    parts = (inverse / root, pulled), (inverse * root, moved), (inverse / root, multipliers)
    found = lengths(tree for factors, trees in parts for tree in map(scale, factors, trees))
    dual, primal, pulls = in_rows(found, 3, root.dtype)
    extent = inverse * root * scales.reach * size
    noise = _NOISE * eps(root.dtype) * (pulls + extent) + jnp.finfo(root.dtype).tiny

    # A lower limit for each: `v = y + λ/ρ` must keep the digits of `y`, and the step be stable.
    least = old.rho * jnp.minimum(divide(pulls, extent) * eps(root.dtype) ** _DIGITS, _LEAP)
    least = jnp.maximum(least, _MARGIN * jnp.where(old.indefinite, old.rho, concavity))

    # The shared value is balanced on all terms together, and stays within reach of those limits.
    together = balancing_factor(*(jnp.sqrt(jnp.sum(a * a)) for a in (dual, primal, noise)))
    shared = old.shared * jnp.where(together > 0, together, 1)
    shared = jnp.max(least / scales.rho(_ABOVE), initial=shared)
    extreme = eps(root.dtype) ** _EXTREME
    shared = jnp.clip(shared, scales.curvature * extreme, scales.curvature / extreme)

    # Each ρ is balanced on its own term, within a band around the shared value.
    band = scales.rho(shared / _BELOW), scales.rho(shared * _ABOVE)
    rho = jnp.maximum(jnp.clip(old.rho * balancing_factor(dual, primal, noise), *band), least)

    worthwhile = (step > 0) & (jnp.abs(jnp.log(rho / old.rho)) > jnp.log(_DEAD_BAND)).any()
    rho = jnp.where(worthwhile & ~scales.unit_step, nearest_power_of_two(rho), old.rho)
    shared = jnp.where(worthwhile, shared, old.shared)
    return StepSizes(rho, shared, y, multipliers, window_end(step), jnp.array(False))
