"""A penalty on the singular values, whose proximal map thresholds them."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps, norm
from jaxsvt._base.checks import weights
from jaxsvt._base.lapack import svd_eps
from jaxsvt._base.tangents import differentiate_as, known_as
from jaxsvt._base.tree import inner
from jaxsvt._terms.base import (
    Map,
    ProximalTerm,
    Proximum,
    Shapes,
    Term,
    check_broadcasts,
    function,
    in_precision,
    naming,
    one_array,
    precision,
)
from jaxsvt._terms.penalties import Nuclear, Penalty
from jaxsvt._threshold.functions import map_one, singular_values
from jaxsvt._threshold.spectrum import Shrinkage
from jaxsvt._threshold.warm import Subspace, map_leading

_ROUNDING = 16  # A singular value below so many eps times the largest counts as zero.


class _PenaltyProx(Shrinkage):
    """The proximal map of a penalty, or of its relaxation, as a function of singular values."""

    penalty: Penalty
    tau: Array
    relaxed: Array | None = None

    def __call__(self, sigma: Array) -> Array:
        shrunk = self.penalty.prox(sigma, self.tau)
        if self.relaxed is None or self.penalty.is_convex:
            return shrunk
        convex = lax.stop_gradient(self.penalty).relaxation()
        return jnp.where(self.relaxed, convex.prox(sigma, self.tau), shrunk)


class _PenaltyExcess(Shrinkage):
    """What the proximal map of a penalty takes off the singular values."""

    penalty: Penalty
    tau: Array

    def __call__(self, sigma: Array) -> Array:
        return self.penalty.excess(sigma, self.tau)


def _concavity(sigma: Array, shrunk: Array) -> Array:
    """The most that the shrinkage falls between two neighbours, per rise of what is left."""
    taken, rise = sigma - shrunk, shrunk[:-1] - shrunk[1:]
    clear = rise > eps(sigma.dtype) ** 0.75 * sigma[0]  # Otherwise the quotient is rounding error.
    return jnp.max(divide(jnp.diff(taken), jnp.where(clear, rise, 0)), initial=0)


def _exactly(v: Array, fn: _PenaltyProx, memory: Subspace) -> tuple[Array, Subspace, Array]:
    return map_one(v, fn), *lax.stop_gradient(map_leading(*lax.stop_gradient((v, fn)), memory)[1:])


_warm = differentiate_as(_exactly)(lambda v, fn, memory: map_leading(v, fn, memory))


def _nonzero_values(y: Array) -> Array:
    sigma = singular_values(y)
    return jnp.where(sigma > _ROUNDING * svd_eps(y.dtype) * sigma[0], sigma, 0)


class LowRankTerm(ProximalTerm):
    name = "low_rank"
    mu: Array  # Once bound, one for each matrix.
    penalty: Penalty

    def bind(self, y: Shapes) -> Self:
        stack = one_array(y, axes=2).shape[:-2]
        check_broadcasts(self.mu, "mu", stack)
        self.penalty.check(min(y.shape[-2:]))
        mu, penalty = in_precision((self.mu, self.penalty), precision(y))
        return self.replace(mu=jnp.broadcast_to(mu, stack), penalty=penalty)

    def _each(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """Map a function of one matrix over the leading axes."""
        for _ in self.mu.shape:
            fn = jax.vmap(fn)
        return fn

    def prox(self, v: Array, step: Array) -> Array:
        return self._each(lambda v, mu: map_one(v, _PenaltyProx(self.penalty, step * mu)))(
            v, self.mu
        )

    def excess(self, v: Array, steps: Array) -> Array:
        def one(v: Array, tau: Array) -> Array:
            return map_one(v, _PenaltyExcess(self.penalty, tau))

        return self._each(one)(v, steps[..., 0, 0] * self.mu)

    def value(self, y: Array, multiplier: Array) -> Array:
        value = jnp.sum(self.mu * self._each(lambda y: self.penalty.value(_nonzero_values(y)))(y))
        # A norm is the product with its subgradient, which takes no decomposition.
        return known_as(inner(multiplier, y), value) if self.is_convex else value

    def slope(self, y: Array) -> Array:
        return norm(self.mu) * self.penalty.slope()

    def nearest(self, zero: Array) -> Array:
        return zero  # Known without a decomposition.

    @property
    def is_convex(self) -> bool:
        return self.penalty.is_convex

    def first_memory(self, v: Array) -> Subspace:
        return self._each(Subspace.start)(v)

    def warm_prox(
        self, v: Array, step: Array, memory: Subspace, relaxed: Array, exact: bool
    ) -> Proximum:
        def one(v: Array, mu: Array, memory: Subspace) -> Any:
            if exact:
                memory = memory.widest_if(jnp.array(True))
            return _warm(v, _PenaltyProx(self.penalty, step * mu, relaxed), memory)

        y, memory, error = self._each(one)(v, self.mu, memory)
        concavity = 0.0
        if not self.is_convex:
            concavity = self._each(_concavity)(memory.sigma, memory.mapped).max() / step
        return Proximum(y, memory, norm(error) if error.ndim else error, concavity)


@naming("`terms.low_rank`")
def low_rank(mu: ArrayLike, *, penalty: Penalty | None = None, of: Map | None = None) -> Term:
    """`mu` times a penalty on the singular values of `y`, summed over any leading axes.

    Args:
        mu: Not negative: a scalar, or one for each matrix in a stack.
        penalty: From `jaxsvt.penalties`. By default their sum, the nuclear norm.
        of: A linear function of the unknown, such as one from `jaxsvt.maps`.

    Returns:
        A term for `minimize`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsvt import minimize, terms
        >>> found = minimize(terms.fit(jnp.diag(jnp.array([5.0, 3.0]))), terms.low_rank(1.0))
        >>> found.x.diagonal().round(3).tolist()
        [4.0, 2.0]
    """
    if not isinstance(penalty, Penalty | None):
        raise ValueError(f"`penalty` must come from `jaxsvt.penalties`, but it is {penalty!r}.")
    return LowRankTerm(function(of, "of"), weights(mu, "mu"), penalty or Nuclear())
