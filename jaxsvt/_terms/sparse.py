"""The ℓ₁ norm, whose proximal map is soft thresholding of each entry."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import phase, real_product, unit_of
from jaxsvt._base.checks import weights
from jaxsvt._terms.base import (
    Map,
    ProximalTerm,
    Shapes,
    Term,
    check_broadcasts,
    function,
    naming,
    precision,
    total,
)


class SparseTerm(ProximalTerm):
    name = "sparse"
    is_separable = True
    lam: Array

    def bind(self, y: Shapes) -> Self:
        for leaf in jax.tree.leaves(y):
            check_broadcasts(self.lam, "lam", leaf.shape)
        return self.replace(lam=self.lam.astype(precision(y)))

    def prox(self, v: Any, step: Array) -> Any:
        tau = step * self.lam
        return jax.tree.map(lambda a: jnp.where(jnp.abs(a) < tau, 0, a - tau * _sign(a)), v)

    def excess(self, v: Any, steps: Any) -> Any:
        def one(a: Array, step: Array) -> Array:
            tau = step * self.lam
            return jnp.where(jnp.abs(a) < tau, a, tau * _sign(a))

        return jax.tree.map(one, v, steps)

    def value(self, y: Any, multiplier: Any) -> Array:
        return total(lambda a: self.lam * real_product(_sign(a), a), y)

    def slope(self, y: Any) -> Array:
        unit = unit_of(self.lam)
        return unit * jnp.sqrt(total(lambda a: jnp.full(a.shape, (self.lam / unit) ** 2), y))


def _sign(a: Array) -> Array:
    return phase(a) if jnp.iscomplexobj(a) else jnp.sign(a)


@naming("`terms.sparse`")
def sparse(lam: ArrayLike, *, of: Map | None = None) -> Term:
    """`Σ lam |y|`. With `of=jnp.diff` it is the total variation along the last axis.

    Args:
        lam: Not negative: a scalar, or weights that broadcast to the shape of `y`.
        of: A linear function of the unknown.

    Returns:
        A term for `minimize`.

    Examples:
        >>> from jaxsvt import minimize, terms
        >>> abs(minimize(terms.fit([3.0, 0.5]), terms.sparse(1.0)).x).round(3).tolist()
        [2.0, 0.0]
    """
    return SparseTerm(function(of, "of"), weights(lam, "lam"))
