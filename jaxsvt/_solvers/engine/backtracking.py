"""Backtracking: a step size that grows while that proves harmless, and falls when it does not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import unit_of


class StepTest(NamedTuple):
    """What a step showed about its size. The first that holds counts."""

    rejected: Array  # Too long to be taken as it is.
    long: Array
    short: Array
    excess: Array  # By about what factor a rejected step was too long.


class Backtracking(NamedTuple):
    """A method's factors on the step size, for each outcome of a `StepTest`.

    The size changes by these constants and by powers of two alone, so that derivatives of unrolled
    steps need not pass through it.
    """

    if_rejected: float
    if_long: float = 1.0
    if_short: float = 1.0
    by_excess: bool = False  # Whether a rejection divides the size by at least its excess.

    def adjust(self, delta: Array, test: StepTest, safe: ArrayLike, ceiling: ArrayLike) -> Array:
        """The next step size, between the one that is always `safe` and a `ceiling`."""
        cut: ArrayLike = self.if_rejected
        if self.by_excess:
            cut = jnp.minimum(cut, 1 / unit_of(test.excess))
        kept = jnp.where(test.long, self.if_long, jnp.where(test.short, self.if_short, 1.0))
        factor = jnp.where(test.rejected, cut, kept.astype(delta.dtype))
        return jnp.maximum(jnp.minimum(delta * factor, ceiling), safe)


class CurvatureTest(NamedTuple):
    """Judges a proximal step by its curvature ratio `δ‖A(ΔX)‖² / ‖ΔX‖²`.

    The objective falls if that is below two. With momentum, steps are stable below 4/3.
    """

    reject_above: float
    long_above: float
    short_below: float

    def __call__(self, ratio: Array, delta: Array, safe: Array) -> StepTest:
        rejected = (ratio > self.reject_above) & (delta > safe)
        return StepTest(rejected, ratio > self.long_above, ratio < self.short_below, ratio)
