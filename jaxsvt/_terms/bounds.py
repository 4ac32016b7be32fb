"""Lower and upper bounds, whose proximal map clips."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.checks import as_real, require
from jaxsvt._base.loops import alike
from jaxsvt._base.parts import all_parts
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import equal, random_probes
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

_NEAR = 1e-4  # An entry that is further from its bound has not converged, whatever its multiplier.


def _ordered(low: Any, high: Any) -> Any:
    return (low <= high) & (low < np.inf) & (high > -np.inf)


class BoundsTerm(ProximalTerm):
    name = "bounds"
    is_separable = True
    low: Array
    high: Array
    picked: Any = None  # Once it is bound, the entries of `x` that make up `of(x)`.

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

    def prepared(self, x: Shapes) -> Self:
        shapes, structure = jax.tree.flatten(x)
        if any(jnp.iscomplexobj(a) for a in shapes):
            return self
        return self.replace(picked=_picked(lax.stop_gradient(self), structure, tuple(shapes)))

    def _replaced(self, x: Any, y: Any) -> Any:
        """`x` with the entries of `y` in place of its own image, if `of` only picks entries."""
        if self.of is None:
            return y
        if self.picked is None:
            return x
        return jax.tree.map(jnp.where, self.picked, self.adjoint(y, x), x)

    def clipped(self, x: Any) -> Any:
        return self._replaced(x, jax.tree.map(self._clipped, self.image(x)))

    def snap(self, x: Any, multiplier: Any) -> Any:
        def exact(a: Array, pull: Array) -> Array:
            bound = jnp.where(pull < 0, self.low, self.high)
            active = (pull != 0) & (jnp.abs(a - bound) <= _NEAR * jnp.abs(a).max())
            return jnp.where(active, bound, self._clipped(a))

        return self._replaced(x, jax.tree.map(exact, self.image(x), multiplier))


@functools.partial(jit, static_argnames=("structure", "shapes"))
def _picked(term: BoundsTerm, structure: Any, shapes: tuple[Any, ...]) -> Any:
    """Which entries of `x` the term's map picks. None of them, if it does anything else."""
    x = alike(jax.tree.unflatten(structure, map(jnp.zeros_like, shapes)), term)
    y = alike(random_probes(term.image(x)), x)
    counts = term.adjoint(jax.tree.map(jnp.ones_like, y), x)
    picks = equal(term.image(term.adjoint(y, x)), y)
    picks &= all_parts(jax.tree.map(lambda a: (a == 0) | (a == 1), counts))
    return jax.tree.map(lambda a: picks & (a == 1), counts)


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
