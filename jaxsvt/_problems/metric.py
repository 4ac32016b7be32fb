"""The Kronecker product that is nearest to `A*A`, for a preconditioner that sees the units.

With `A*A(X) ≈ P X Q`, the curvature of `½‖A(L Rᴴ) - b‖² + ½ mu ‖L‖²` in `L` is
`D ↦ P D (Rᴴ Q R) + mu D`, which two eigendecompositions invert. That is exact for a regression
`F X Gᴴ`, however its features are scaled, centred or correlated.

`A*(z)` has the covariance `A*A` for a white `z`. So `P` and `Q` are fitted to a few such samples as
the covariances of a matrix normal distribution, each in turn (the flip-flop algorithm). They come
from SVDs of the samples, as a Gram matrix would lose half of the digits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import (
    column_norms,
    dagger,
    divide,
    eps,
    matmul,
    norm,
    pseudorandom,
    squared,
    unit_of,
)
from jaxsvt._base.lapack import eigh, svd
from jaxsvt._base.loops import alike
from jaxsvt._base.tree import inner

Pair = tuple[Array, Array]
_LONGEST_SIDE = 128  # A longer side has a diagonal factor.
_LEAST_SAMPLES, _OVERSAMPLING = 16, 8  # Matrices, and vectors for each dimension of a side.
_ROUNDS = 2  # The first side is fitted again once the second is known.
_EVEN = 3  # Roots that differ by less than this factor differ by sampling error.
_NULL = 100  # A root of fewer eps of the largest is rounding error.


class Side(NamedTuple):
    """The matrix `basis diag(roots²) basisᴴ`. A basis of None is the identity."""

    basis: Array | None
    roots: Array

    def coordinates(self, block: Array) -> Array:
        return block if self.basis is None else matmul(dagger(self.basis), block)

    def stretched(self, block: Array) -> Array:
        """The product with a square root of the matrix."""
        return self.roots[:, None].astype(block.dtype) * self.coordinates(block)

    def whitened(self, block: Array) -> Array:
        floor = _NULL * eps(self.roots.dtype) * self.roots.max()
        inverse = divide(1, jnp.maximum(self.roots, floor)).astype(block.dtype)
        return inverse[:, None] * self.coordinates(block)

    @property
    def least_root(self) -> Array:
        """The smallest that is not rounding error."""
        top = self.roots.max()
        return jnp.where(self.roots > _NULL * eps(top.dtype) * top, self.roots, top).min()

    def inverse(self, other: Array, mu: Array) -> Callable[[Array], Array]:
        """That of `D ↦ P D otherᴴ other + mu D`, where `P` is this matrix."""
        _, lengths, turn = svd(other)
        weights = divide(1, jnp.square(self.roots[:, None] * lengths[None]) + mu)

        def apply(gradient: Array) -> Array:
            inside = matmul(self.coordinates(gradient), turn) * weights.astype(turn.dtype)
            block = matmul(inside, dagger(turn))
            return block if self.basis is None else matmul(self.basis, block)

        return apply


class Metric(NamedTuple):
    left: Side
    right: Side
    spike: Array  # An m x n matrix `S`: the metric has the further term `S ⟨S, X⟩`.
    gains: Array  # About the norm of each row of `A`, laid out like `b`.

    def curvatures(self, u: Array, v: Array) -> Array:
        """About `‖A(u_i v_iᴴ)‖²`, for each pair of columns."""
        lengths = column_norms(self.left.stretched(u)) * column_norms(self.right.stretched(v))
        return jnp.square(lengths) + squared(jnp.sum(jnp.conj(u) * matmul(self.spike, v), 0))

    def solve(self, matrix: Array) -> Array:
        """`P⁻¹ matrix Q⁻¹` in the two bases, once the spike's part of the matrix is taken out."""
        spike = divide(self.spike, norm(self.spike).astype(matrix.dtype))
        matrix -= spike * jnp.sum(jnp.conj(spike) * matrix)
        for side in self.left, self.right:
            matrix = dagger(Side(None, side.roots).whitened(side.whitened(matrix)))
        return matrix

    @property
    def least_gain(self) -> Array:
        """About the least singular value of `A` that is not zero."""
        return self.left.least_root * self.right.least_root

    def preconditioner(self, factors: Pair, mu: Array) -> Callable[[Pair, Pair], Pair]:
        """The inverse of the Hessian's diagonal blocks at these factors, and of its spike.

        It takes a gradient and the present factors, as the spike is too stiff to lag behind them.
        Columns of zeros stay so.
        """
        used = (factors[0] != 0).any(0)[None]
        in_left = self.left.inverse(self.right.stretched(factors[1]), mu)
        in_right = self.right.inverse(self.left.stretched(factors[0]), mu)

        def blocks(g: Pair) -> Pair:
            return jnp.where(used, in_left(g[0]), 0), jnp.where(used, in_right(g[1]), 0)

        def precondition(gradient: Pair, factors: Pair) -> Pair:
            """By the Sherman-Morrison formula."""
            stiff = matmul(self.spike, factors[1]), matmul(dagger(self.spike), factors[0])
            plain, along = blocks(gradient), blocks(stiff)
            overlap = jnp.sum(jnp.conj(along[0]) * gradient[0])
            overlap += jnp.sum(along[1] * jnp.conj(gradient[1]))
            gain = inner(stiff, along) * (1 + _NULL * eps(mu.dtype))
            weight = overlap / (1 + gain).astype(overlap.dtype)
            return plain[0] - weight * along[0], plain[1] - jnp.conj(weight) * along[1]

        return precondition


def sample(fn: Callable[[Array], Array], weights: Array, count: int) -> Array:
    """A stack of `fn(weights * z)`, for white pseudorandom `z`."""
    noise = pseudorandom(weights.size, count, weights.dtype).T.reshape(count, *weights.shape)
    # A user's function need not have a batching rule.
    return lax.map(lambda z: fn(weights * z), alike(noise, weights))


def _split_spike(samples: Array) -> Pair:
    """Their leading principal component, and the samples without it.

    Measurements with a common mean give `A*A` one huge eigenvalue, which a Kronecker product would
    spread over a whole row and column.
    """
    flat = samples.reshape(len(samples), -1)
    leading = eigh(matmul(flat, dagger(flat)))[1][:, :1]
    spike = matmul(dagger(leading), flat)
    rest = (flat - matmul(leading, spike)).reshape(samples.shape)
    return spike.reshape(samples.shape[1:]) / len(samples) ** 0.5, rest


def _fitted(samples: Array, other: Side) -> Side:
    """The covariance of the columns of these matrices, once their rows are whitened."""
    rows = jax.vmap(other.whitened)(dagger(samples)).reshape(-1, samples.shape[1])
    basis = None
    if samples.shape[1] > _LONGEST_SIDE:
        roots = jnp.sqrt(squared(rows).sum(0))
    else:
        _, roots, basis = svd(rows)
    even = roots.max() < _EVEN * roots.min()
    return Side(basis, jnp.where(even, norm(roots) / len(roots) ** 0.5, roots) / len(rows) ** 0.5)


def fit_metric(
    lower: Callable[[Array], Array],
    lift: Callable[[Array], Array],
    b: Array,
    shape: tuple[int, int],
) -> Metric:
    """The metric of the operator `lower`, whose adjoint `lift` takes arrays like `b`."""
    short, long = sorted(shape)
    count = _OVERSAMPLING * long / short if long <= _LONGEST_SIDE else 0
    samples = sample(lift, jnp.ones_like(b), max(_LEAST_SAMPLES, math.ceil(count)))
    unit = unit_of(samples)
    samples *= (1 / unit).astype(samples.dtype)
    spike = jnp.zeros_like(samples[0])
    if short > 2:  # Otherwise one component is most of a feature.
        spike, samples = _split_spike(samples)

    def refit(sides: tuple[Side, Side], _: Any) -> tuple[tuple[Side, Side], None]:
        left = _fitted(samples, sides[1])
        return alike((left, _fitted(dagger(samples), left)), sides), None

    def identity(size: int) -> Side:
        basis = jnp.eye(size, dtype=b.dtype) if size <= _LONGEST_SIDE else None
        return Side(basis, jnp.ones(size, unit.dtype))

    first = alike((identity(shape[0]), identity(shape[1])), samples)
    left, right = lax.scan(refit, first, length=_ROUNDS)[0]
    images = sample(lower, jnp.ones_like(spike), _LEAST_SAMPLES) * (1 / unit).astype(b.dtype)
    gains = unit * jnp.sqrt(squared(images).mean(0))
    return Metric(
        left._replace(roots=left.roots * unit), right, spike * unit.astype(b.dtype), gains
    )
