"""Lower and upper bounds, whose proximal map clips."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.checks import as_real, require
from jaxsvt._terms.base import (
    Map,
    ProximalTerm,
    Shapes,
    Term,
    check_broadcasts,
    function,
    in_precision,
    naming,
    precision,
)


def _ordered(low: Any, high: Any) -> Any:
    return (low <= high) & (low < np.inf) & (high > -np.inf)


class BoundsTerm(ProximalTerm):
    name = "bounds"
    low: Array
    high: Array

    def bind(self, y: Shapes) -> Self:
        for leaf in jax.tree.leaves(y):
            if jnp.iscomplexobj(leaf):
                raise ValueError("complex numbers have no order. Bound a part: `of=jnp.real`.")
            check_broadcasts(self.low, "low", leaf.shape)
            check_broadcasts(self.high, "high", leaf.shape)
        low, high = in_precision((self.low, self.high), precision(y))
        return self.replace(low=low, high=high)

    def is_valid(self) -> Array:
        return _ordered(self.low, self.high).all()

    def _clipped(self, a: Array) -> Array:
        # `jnp.clip` would give half of the derivative to a bound that is only touched.
        return jnp.where(a < self.low, self.low, jnp.where(a > self.high, self.high, a))

    def prox(self, v: Any, step: Array) -> Any:
        return jax.tree.map(self._clipped, v)

    def snap(self, x: Any) -> Any:
        return jax.tree.map(self._clipped, x) if self.of is None else x


@naming("`terms.bounds`")
def bounds(
    low: ArrayLike | None = None, high: ArrayLike | None = None, *, of: Map | None = None
) -> Term:
    """The constraint `low <= y <= high`.

    Args:
        low: A scalar, or an array that broadcasts to the shape of `y`. None or `-inf` is no bound.
        high: Likewise.
        of: A linear function of the unknown. With `jnp.diff` and `low=0`, rows never fall.

    Returns:
        A term for `minimize`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsvt import minimize, terms
        >>> minimize(terms.fit([1.0, 4.0, 2.0]), terms.bounds(0, of=jnp.diff)).x.round(3).tolist()
        [1.0, 3.0, 3.0]
    """
    least = as_real(-np.inf if low is None else low, "low")
    most = as_real(np.inf if high is None else high, "high")
    try:
        jnp.broadcast_shapes(least.shape, most.shape)
    except ValueError:
        raise ValueError(f"`low` has shape {least.shape}, but `high` has {most.shape}.") from None
    with jax.numpy_rank_promotion("allow"):
        require(_ordered(least, most), least, "`low` must be a number that is at most `high`")
    return BoundsTerm(function(of, "of"), least, most)
