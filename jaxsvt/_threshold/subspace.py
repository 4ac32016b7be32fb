"""Thresholding inside a solver: only the leading components, from a warm-started subspace.

Successive operands of an iteration differ little, so one block power step per call keeps up with
them. A block as wide as the matrix makes the result exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsvt._base.arithmetic import (
    column_norms,
    dagger,
    divide,
    matmul,
    norm,
    outside,
    pseudorandom,
    real_dtype,
    sqrt,
    tmatmul,
    unit_of,
)
from jaxsvt._base.lapack import orthonormalize, svd
from jaxsvt._base.lowrank import Factored, LowRank, Product, resolvable, truncate
from jaxsvt._base.operands import Operand
from jaxsvt._base.small_reductions import count, every
from jaxsvt._base.svd_derivative import carry_by_factors, kept_factors
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._base.tree import Tree, inner, static
from jaxsvt._threshold.newton import newton
from jaxsvt._threshold.power import power_step, power_steps
from jaxsvt._threshold.routes import threshold
from jaxsvt._threshold.spectrum import Threshold


class Capacity(NamedTuple):
    """How much of the spectrum is computed. Shapes depend on it, so it is static."""

    limit: int  # The most components that a result may have.
    width: int  # Columns in the block; those past `limit` watch for components that do not fit.
    exact: bool  # The block is as wide as the matrix, so the SVD is a full one.
    last: bool  # There is no larger capacity to move to.
    newton: bool  # No SVD is taken, so iterates are plain products of factors.

    @property
    def thresholding(self) -> str:
        return "newton" if self.newton else "svd"


class Search(Tree):
    """What one thresholding hands to the next, and what it found."""

    basis: Array  # (n, width): the right subspace.
    rank: Array
    cut: Array  # A component above the threshold did not fit in the capacity.
    error: Array  # An estimate of the distance from exact thresholding.
    nearest: Array  # The largest dropped singular value, as a share of the `resolvable` threshold.
    used: Array  # The limit of the capacity that the result was computed in.
    capacity: Capacity = static()

    @classmethod
    def start(cls, n: int, capacity: Capacity, dtype: DTypeLike) -> "Search":
        zero = jnp.zeros((), real_dtype(dtype))
        basis = pseudorandom(n, capacity.width, dtype) / n**0.5
        return cls(
            basis, jnp.int32(0), jnp.array(False), zero, zero, jnp.int32(capacity.limit), capacity
        )

    def stirred(self, first: ArrayLike = 0) -> "Search":
        """With a little noise in the columns from `first` on, so that they have no blind spot."""
        n, width = self.basis.shape
        dither = pseudorandom(n, width, self.basis.dtype) * (0.1 / n**0.5)
        spare = jnp.arange(width, dtype=jnp.int32) >= first
        return self.replace(basis=self.basis + jnp.where(spare, dither, 0))

    def led_by(self, right: Array, rank: Array) -> "Search":
        """With the first `rank` columns of a right factor in place of its own."""
        if self.capacity.exact:
            return self
        width = self.capacity.width
        right = jnp.pad(right, ((0, 0), (0, width - right.shape[1])))
        leading = jnp.arange(width, dtype=rank.dtype) < rank
        return self.replace(basis=orthonormalize(jnp.where(leading, right, self.basis)))

    def zeros(self, m: int) -> Factored:
        """The zero matrix, in the form that `shrink` returns."""
        k = self.capacity.width if self.capacity.newton else self.capacity.limit
        u, v = (
            pseudorandom(size, k, self.basis.dtype) / size**0.5 for size in (m, len(self.basis))
        )
        if self.capacity.newton:
            return Product(0 * u, v)
        return LowRank(u, jnp.zeros(k, real_dtype(u.dtype)), v)


def shrink(
    y: Operand,
    tau: Array,
    search: Search,
    hard: bool = False,
    most: Array | None = None,
    steps: Array | None = None,
) -> tuple[Factored, Search]:
    """Threshold the singular values of `y` at `tau`, keeping no more than `most` if that is given.

    A partial SVD takes one power step, or so many `steps`. The right factor is orthonormal.
    """
    capacity = search.capacity
    if capacity.newton:
        return _shrink_without_svd(y, tau, search, hard)
    if capacity.exact:
        core = y.dense()
    elif steps is None:
        before, (q, core, p) = search.basis, power_step(y, search.basis)
    else:
        before, (q, core, p) = power_steps(y, search.basis, steps)
    _, sigma, turn = known = svd(core)
    level = resolvable(tau, sigma[0])
    above = sigma > level
    if most is not None:
        above &= jnp.arange(capacity.width, dtype=most.dtype) < most
    keep = above & (jnp.arange(capacity.width) < capacity.limit)
    x = truncate(core, 0 * tau if hard else tau, known, keep)
    u, s, v = x.u[:, : capacity.limit], x.s[: capacity.limit], x.v[:, : capacity.limit]
    rank = count(keep)
    nearest = jnp.append(sigma, jnp.zeros(1, s.dtype))[rank]
    if capacity.exact:
        basis, error = turn, jnp.zeros_like(tau)
    else:
        u, v, basis = matmul(q, u), matmul(p, v), matmul(p, turn)
        # How far a vector moved out of the old subspace bounds its error. The first dropped one
        # counts too: its value could still rise above the threshold.
        drift = column_norms(lax.stop_gradient(outside(basis, before)))
        hidden = jnp.maximum(
            nearest * (1 + drift[rank]) - jnp.where(above[rank], nearest, level), 0
        )
        error = norm(lax.stop_gradient(s) * drift[: capacity.limit]) + hidden
    found = search.replace(
        basis=basis,
        rank=rank,
        cut=~every(keep | ~above),
        error=error,
        nearest=divide(nearest, level),
    )
    return LowRank(u, s, v), found


def _shrink_without_svd(
    y: Operand, tau: Array, search: Search, hard: bool
) -> tuple[Product, Search]:
    q, core, p = power_step(y, search.basis)
    rank = newton(lax.stop_gradient(core), lax.stop_gradient(tau), hard).rank
    small = threshold(core, Threshold(tau, hard, None), "newton")
    error = norm(lax.stop_gradient(matmul(outside(p, search.basis), dagger(small))))
    error = jnp.zeros_like(error) if search.capacity.exact else error
    found = search.replace(basis=p, rank=rank, cut=rank > search.capacity.limit, error=error)
    return Product(matmul(q, small), p), found


def _differentiable(x: LowRank, sigma: Array, whole: Factored) -> LowRank:
    x, sigma = lax.stop_gradient((x, sigma))
    unit = unit_of(sigma)
    left, right = whole.factors()
    scaled = Product(left * (1 / unit).astype(left.dtype), right)
    factors = kept_factors(scaled, 0 * unit, (x.u, sigma / unit, x.v), x.s > 0)
    return carry_by_factors(x, factors, unit)


def decompose(x: Factored, rank: Array, surely: Array | None = None) -> LowRank:
    """The singular value form of a matrix of known rank, with derivatives.

    If only `surely` so many components are certain, the others are dropped at rounding level.
    """
    if isinstance(x, LowRank):
        return x
    left, right = lax.stop_gradient(x.factors())
    if left.shape[1] < min(x.shape):
        q = orthonormalize(left)
        p = orthonormalize(right)
        u, sigma, v = svd(matmul(matmul(dagger(q), left), matmul(dagger(right), p)))
        u = matmul(q, u)
        v = matmul(p, v)
    else:
        u, sigma, v = svd(matmul(left, dagger(right)))
    index = jnp.arange(len(sigma), dtype=rank.dtype)
    keep = (index < rank) & (sigma > 0)
    if surely is not None:
        keep &= (index < surely) | (sigma > resolvable(0, sigma[0]))
    found = LowRank(u, jnp.where(keep, sigma, 0 * sigma), v)
    return differentiate_as(_differentiable)(lambda found, *_: found)(found, sigma, x)


def spectral_norm(a: Array, squarings: int) -> Array:
    """`‖a‖₂`, by repeated squaring of the smaller Gram matrix: smooth, and free of LAPACK."""
    unit = unit_of(a)
    a = (a if a.shape[0] >= a.shape[1] else a.T) * (1 / unit)
    gram = tmatmul(a, a)

    def square(g: Array, _: None) -> tuple[Array, None]:
        g = matmul(g, g)
        return divide(g, jnp.trace(g).real), None

    peak, _ = lax.scan(square, divide(gram, jnp.trace(gram).real), length=squarings)
    return unit * sqrt(inner(peak, gram))


def probe(y: Operand, search: Search, steps: int = 4) -> tuple[Array, Search]:
    """Estimate `‖y‖₂` from below, and point the search at the leading subspace of `y`."""
    squarings = min(3 * steps - 5, 20)
    if search.capacity.exact:
        return spectral_norm(y.dense(), squarings), search

    _, (_, core, basis) = power_steps(y, search.basis, steps)
    return spectral_norm(core, squarings), search.replace(basis=basis)
