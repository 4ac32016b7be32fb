"""Penalties on falling singular values, each with its proximal map."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, sqrt
from jaxsvt._base.checks import as_real, check_count, parameter, weights
from jaxsvt._base.tree import Tree, static
from jaxsvt._terms.base import naming


class Penalty(Tree, abc.ABC):
    """A function `p` of the falling singular values of one matrix."""

    _told_by_class = True
    is_convex: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, sigma: Array) -> Array: ...

    @abc.abstractmethod
    def excess(self, sigma: Array, tau: Array) -> Array:
        """What `prox` takes off each value, with all its digits however large the value is."""

    def prox(self, sigma: Array, tau: Array) -> Array:
        """The falling values `s >= 0` that minimise `tau p(s) + ½‖s - σ‖²`."""
        return sigma - self.excess(sigma, tau)

    def relaxation(self) -> "Penalty":
        """The convex penalty that is solved first."""
        return Nuclear()

    def check(self, count: int) -> None:
        """Raise if it does not suit this many singular values."""

    def slope(self) -> ArrayLike:
        """The largest slope of the relaxation."""
        return 1.0


def _at_most(sigma: Array, tau: ArrayLike) -> Array:
    """Their minimum. At a tie the value counts as dropped, and has the whole derivative."""
    return jnp.where(sigma > tau, tau, sigma)


class Nuclear(Penalty):
    is_convex = True

    def value(self, sigma: Array) -> Array:
        return jnp.sum(sigma)

    def excess(self, sigma: Array, tau: Array) -> Array:
        return _at_most(sigma, tau)


class Truncated(Penalty):
    k: int = static()

    def value(self, sigma: Array) -> Array:
        return jnp.sum(sigma[self.k :])

    def excess(self, sigma: Array, tau: Array) -> Array:
        return jnp.where(jnp.arange(len(sigma)) < self.k, 0, _at_most(sigma, tau))


class RankAtMost(Penalty):
    k: int = static()

    def value(self, sigma: Array) -> Array:
        return jnp.zeros((), sigma.dtype)

    def excess(self, sigma: Array, tau: Array) -> Array:
        return jnp.where(jnp.arange(len(sigma)) < self.k, 0, sigma)


class Logarithmic(Penalty):
    scale: Array

    def value(self, sigma: Array) -> Array:
        return self.scale * jnp.sum(jnp.log1p(sigma / self.scale))

    def excess(self, sigma: Array, tau: Array) -> Array:
        # The larger root of s + τ / (1 + s / scale) = σ, in a form that does not cancel. If τ is
        # above `scale` there may be two local minima. Zero is taken wherever it is one of them.
        whole = sigma + self.scale
        share = (tau / whole) * (self.scale / whole)
        return _at_most(
            sigma, jnp.where(sigma > tau, 2 * share * whole / (1 + sqrt(1 - 4 * share)), tau)
        )


def _falling(a: Array) -> Array:
    """The nearest sequence that never rises: isotonic regression, by its min-max formula."""
    fixed, place = lax.stop_gradient(a), jnp.arange(len(a))
    span = (place - place[:, None] + 1).astype(a.dtype)
    means = jnp.cumsum(jnp.where(span > 0, fixed, 0), axis=1) / jnp.maximum(span, 1)
    fitted = jnp.where(span > 0, lax.cummax(means, axis=1, reverse=True), jnp.inf).min(axis=0)
    # Again as the means of the pooled runs, which have the right derivative.
    pooled = (fitted[:, None] == fitted).astype(a.dtype)
    moved = jnp.sum(pooled * jnp.abs(fitted - fixed), axis=1) > 0
    return jnp.where(moved, divide(jnp.sum(pooled * a, axis=1), pooled.sum(axis=1)), a)


class WeightedSum(Penalty):
    w: Array

    def value(self, sigma: Array) -> Array:
        return jnp.sum(self.w * sigma)

    def excess(self, sigma: Array, tau: Array) -> Array:
        shrunk = sigma - tau * self.w
        return _at_most(sigma, tau * self.w + (shrunk - _falling(shrunk)))

    def relaxation(self) -> Penalty:
        return WeightedSum(lax.cummax(self.w, reverse=True))

    def check(self, count: int) -> None:
        if len(self.w) != count:
            raise ValueError(f"`w` has {len(self.w)} weights, for {count} singular values.")

    def slope(self) -> Array:
        return self.w.max()


@naming("`penalties.truncated`")
def truncated(k: int) -> Penalty:
    """The sum of all but the `k` largest singular values, which are not shrunk. It is not convex.

    Args:
        k: How many values to spare.

    Returns:
        A `penalty` for `terms.low_rank`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsvt import minimize, penalties, terms
        >>> data = terms.fit(jnp.diag(jnp.array([5.0, 3.0])))
        >>> found = minimize(data, terms.low_rank(1.0, penalty=penalties.truncated(1)))
        >>> found.x.diagonal().round(3).tolist()
        [5.0, 2.0]
    """
    return Truncated(check_count(k, "k", 0))


@naming("`penalties.rank`")
def rank(k: int) -> Penalty:
    """The constraint that the rank is at most `k`. `mu` sets only the convex start.

    Args:
        k: The highest rank.

    Returns:
        A `penalty` for `terms.low_rank`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsvt import minimize, penalties, terms
        >>> data = terms.fit([[1.0, 2.0], [3.0, jnp.nan]])
        >>> found = minimize(data, terms.low_rank(0.1, penalty=penalties.rank(1)))
        >>> round(float(found.x[1, 1]), 2)
        6.0
    """
    return RankAtMost(check_count(k, "k", 0))


@naming("`penalties.log`")
def log(scale: ArrayLike) -> Penalty:
    """`Σ scale log(1 + σ / scale)`, which spares values far above `scale`. It is not convex.

    Args:
        scale: Positive, in the units of the singular values.

    Returns:
        A `penalty` for `terms.low_rank`.

    Examples:
        >>> from jaxsvt import minimize, penalties, terms
        >>> found = minimize(terms.fit([[3.5]]), terms.low_rank(2.0, penalty=penalties.log(1.0)))
        >>> found.x.round(3).tolist()
        [[3.0]]
    """
    scale = as_real(scale, "scale")
    return Logarithmic(parameter(scale, "scale", scale.dtype, positive=True))


@naming("`penalties.weighted`")
def weighted(w: ArrayLike) -> Penalty:
    """`Σ wᵢ σᵢ`, with a weight `wᵢ >= 0` for each singular value. It is convex if they never rise.

    Args:
        w: One for each singular value, from the largest down.

    Returns:
        A `penalty` for `terms.low_rank`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsvt import minimize, penalties, terms
        >>> data = terms.fit(jnp.diag(jnp.array([5.0, 3.0])))
        >>> found = minimize(data, terms.low_rank(1.0, penalty=penalties.weighted([0.5, 2.0])))
        >>> found.x.diagonal().round(3).tolist()
        [4.5, 1.0]
    """
    checked = weights(w, "w")
    if checked.ndim != 1:
        raise ValueError(f"`w` must be a vector, but its shape is {checked.shape}.")
    return WeightedSum(checked)
