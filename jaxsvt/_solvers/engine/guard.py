"""The step guard: a step size that grows while that proves harmless, and falls when it does not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import unit_of


class Signs(NamedTuple):
    """What a step showed about its size. The first that holds counts."""

    failed: Array  # Too long to be taken as it is.
    strained: Array
    easy: Array
    excess: Array  # By about what factor a failed step was too long.


class Guard(NamedTuple):
    """How a method answers each sign, as factors on the step size.

    The size changes by these constants and by powers of two alone, so that derivatives of unrolled
    steps need not pass through it.
    """

    failed: float
    strained: float = 1.0
    easy: float = 1.0
    measured: bool = False  # Whether a failure also divides the size by its excess.

    def adjust(self, delta: Array, signs: Signs, safe: ArrayLike, ceiling: ArrayLike) -> Array:
        """The next step size, between the one that is always `safe` and a `ceiling`."""
        cut = jnp.minimum(self.failed, 1 / unit_of(signs.excess)) if self.measured else self.failed
        calm = jnp.where(signs.strained, self.strained, jnp.where(signs.easy, self.easy, 1.0))
        factor = jnp.where(signs.failed, cut, calm.astype(delta.dtype))
        return jnp.maximum(jnp.minimum(delta * factor, ceiling), safe)


def by_strain(strain: Array, delta: Array, safe: Array, limits: tuple[float, ...]) -> Signs:
    """The signs of a proximal step. `limits` are the strains at which each begins."""
    failed, strained, easy = limits
    return Signs((strain > failed) & (delta > safe), strain > strained, strain < easy, strain)
