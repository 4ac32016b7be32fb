"""A line search by the slope alone: near the answer, a fall in the value is lost in rounding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.loops import while_loop

# The slopes that end the search, as shares of the first one's size.
_STEEPEST, _OVERSHOT = -0.5, 0.3
_TRIALS = 24  # Enough to find a length of 1e-20 to within a few percent.
_NARROW = 1.05  # A bracket whose ends are within this factor holds a kink.


class _Bracket(NamedTuple):
    low: Array
    high: Array
    defined: Array  # Whether the function is, at `high`.
    length: Array
    found: Any
    finished: Array
    trials: Array


def _inside(low: Array, high: Array) -> Array:
    """The next trial. The length may be of any order of magnitude."""
    shrunk = high * jnp.minimum(0.25, jnp.sqrt(high))
    middle = jnp.where(high > 4 * low, jnp.sqrt(low * high), (low + high) / 2)
    return jnp.where(low == 0, shrunk, middle)


def line_search(
    slope_at: Callable[[Array], tuple[Array, Any]], like: Any, noise: Array
) -> tuple[Array, Any]:
    """A length of at most one near which a convex function is least, and what was found there.

    `slope_at(length)` gives the slope, which is -1 at zero and has this much `noise`, and a tree
    `like` this. Outside the function's domain the slope is not finite.
    """

    def trial(last: _Bracket) -> _Bracket:
        first = last.trials == 0
        final = (last.trials >= _TRIALS) | (last.high < _NARROW * last.low)
        length = jnp.where(first, 1, _inside(last.low, last.high))
        # Only past a kink can the next step see it.
        length = jnp.where(final, jnp.where(last.defined, last.high, last.low), length)
        slope, found = slope_at(length)
        defined = jnp.isfinite(slope)
        falls = defined & (slope <= 0)
        level = defined & (slope <= _OVERSHOT + noise) & (first | (slope >= _STEEPEST))
        return _Bracket(
            low=jnp.where(falls, length, last.low),
            high=jnp.where(falls, last.high, length),
            defined=jnp.where(falls, last.defined, defined),
            length=length,
            found=found,
            finished=final | level,
            trials=last.trials + 1,
        )

    zero, no = jnp.zeros_like(noise), jnp.array(False)
    start = _Bracket(zero, zero + 1, no, zero, like, no, jnp.int32(0))
    last = while_loop(lambda last: ~last.finished, trial, start)
    return last.length, last.found
