"""The singular values and vectors of a dense matrix, and the functions that thresholds apply."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import dagger, divide, eps, matmul, tmatmul
from jaxsvt._base.lapack import svd
from jaxsvt._base.tree import Tree, static

_VERY_TALL = 4096  # Rows.


def cross(tall: Array, b: Array) -> Array:
    """`tallᴴ b`. To copy a very tall matrix into its transpose costs more than it saves."""
    if tall.shape[-2] <= _VERY_TALL:
        return tmatmul(tall, b)
    return jnp.einsum("...ki,...kj->...ij", jnp.conj(tall), b, precision=lax.Precision.HIGHEST)


class Shrinkage(Tree):
    """One of our functions of singular values: it has a slope at zero, and loses no digits."""


class Threshold(Shrinkage):
    """A function of singular values, which may come in any order."""

    tau: Array
    hard: bool = static()
    most: int | None = static()  # The most values to keep.

    @property
    def is_plain(self) -> bool:
        """Whether it is soft thresholding and no more."""
        return not self.hard and self.most is None

    def keeps(self, sigma: Array) -> Array:
        keep = sigma > self.tau
        if self.most is None or self.most >= len(sigma):
            return keep
        before = jnp.where(
            jnp.tri(len(sigma), k=-1, dtype=bool), sigma >= sigma[:, None], sigma > sigma[:, None]
        )
        return keep & (jnp.sum(before, axis=1, dtype=jnp.int32) < self.most)

    def shrunk(self, sigma: Array) -> Array:
        """What values become if they are kept."""
        return sigma if self.hard else sigma - self.tau

    def __call__(self, sigma: Array) -> Array:
        return jnp.where(self.keeps(sigma), self.shrunk(sigma), 0)


class Spectrum(Tree):
    """Constant singular triplets of a `y` that is not wide: all of them, or the leading ones.

    The values are NaN if `y` is not finite.
    """

    u: Array | None  # None stands for `y v / σ`, where that is too tall to be worth forming.
    sigma: Array
    v: Array
    square: bool = static()  # Whether `u` is square and orthogonal.

    @classmethod
    def exact(cls, y: Array) -> "Spectrum":
        return cls(*svd(y), y.shape[0] == y.shape[1])

    @classmethod
    def from_right(cls, y: Array, sigma: Array, v: Array) -> "Spectrum":
        found = cls(None, sigma, v, False)
        tall = len(y) >= 3 * len(v) and not found.is_partial
        return found if tall else found.replace(u=matmul(y, v) * found._inverse)

    @property
    def is_partial(self) -> bool:
        return len(self.sigma) < len(self.v)

    @property
    def _inverse(self) -> Array:
        """`1 / σ`, and zero where `y v` is only rounding error."""
        sigma = self.sigma
        clear = jnp.where(sigma <= 4 * eps(sigma.dtype) * sigma.max(), 0, sigma)
        return divide(1, clear).astype(self.v.dtype)

    @property
    def mix(self) -> Array:
        """What `y` multiplies to give `u`."""
        return self.v * self._inverse

    def rebuilt(self, y: Array, values: Array) -> Array:
        """`U diag(values) Vᴴ`."""
        values = jnp.where(jnp.isnan(self.sigma), jnp.nan, values).astype(y.dtype)
        if self.u is None:
            return matmul(y, matmul(self.mix * values, dagger(self.v)))
        return matmul(self.u * values, dagger(self.v))
