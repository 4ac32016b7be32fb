"""Derivatives of thresholding that are right at tied and zero singular values.

Singular vectors have no derivative at a tie, but the kept part of the matrix has. Write that part
as `L Rᴴ`, with `L = U √f` and `R = V √f` for the kept values `f = σ - shift`. The factors solve

    Y R = L (S + shift),    Yᴴ L = R (S + shift),    S = (LᴴL + RᴴR) / 2,

and are unique up to a common rotation, which `gauge_fixing` pins. Implicit differentiation of these
equations gives every order, and their Jacobian is diagonal in the singular basis, with no
difference of two kept or of two dropped values in a denominator.
"""

from typing import Any, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import dagger, divide, eps, matmul, sqrt, squared, unit_of
from jaxsvt._base.implicit import implicit
from jaxsvt._base.lapack import Svd
from jaxsvt._base.operands import Operand
from jaxsvt._base.tangents import known_as
from jaxsvt._base.tree import conj

X = TypeVar("X", bound="Triplets")
Pair = tuple[Array, Array]


class Triplets(Protocol):
    """A `LowRank`."""

    @property
    def s(self) -> Array: ...

    def replace(self, **changes: Any) -> Self: ...


def gauge_fixing(factors: Pair, start: Pair, weights: Array | float = 1.0) -> Pair:
    """A term that is zero unless both factors have turned together, away from `start`."""
    overlap = (matmul(dagger(start[0]), factors[0]) + matmul(dagger(start[1]), factors[1])) / 2
    twist = weights * (overlap - dagger(overlap))
    return matmul(start[0], twist), matmul(start[1], twist)


def mean_gram(factors: Pair) -> Array:
    left, right = factors
    return (matmul(dagger(left), left) + matmul(dagger(right), right)) / 2


def kept_factors(y: Array | Operand, shift: Array, svd: Svd, keep: Array) -> Pair:
    """Differentiable `(L, R)`, from a constant thin SVD `(u, σ, v)` of a `y` of modest scale."""
    u, sigma, v = svd
    f = jnp.where(keep, sigma - lax.stop_gradient(shift), 0)

    def cast(a: Array) -> Array:
        return a.astype(u.dtype)

    start = (u * cast(sqrt(f)), v * cast(sqrt(f)))
    same = cast(
        divide(
            keep.astype(f.dtype), jnp.where(keep[:, None], f + f[:, None], sigma - sigma[:, None])
        )
    )
    opposite = cast(divide(keep.astype(f.dtype), sigma + sigma[:, None]))
    outside = cast(divide(keep.astype(f.dtype), sigma))

    def equations(factors: Pair) -> Pair:
        left, right = (a * cast(keep) for a in factors)
        core = mean_gram((left, right)) + cast(shift) * jnp.eye(len(f), dtype=u.dtype)
        turn_left, turn_right = gauge_fixing((left, right), start)
        if isinstance(y, Array):
            images = matmul(y, right), matmul(dagger(y), left)
        else:
            images = y.dot(right), y.tdot(left)
        return (
            matmul(left, core) - images[0] + turn_left,
            matmul(right, core) - images[1] + turn_right,
        )

    def solve(_: Any, rhs: Pair) -> Pair:
        a, c = matmul(dagger(u), rhs[0]), matmul(dagger(v), rhs[1])
        p, q = same * (a + c) / 2, opposite * (a - c) / 2

        def assemble(basis: Array, inside: Array, full: Array, projected: Array) -> Array:
            if len(basis) == len(f):
                return matmul(basis, inside)
            return matmul(basis, inside - projected * outside) + full * outside

        return assemble(u, p + q, rhs[0], a), assemble(v, p - q, rhs[1], c)

    def transposed(_: Any, rhs: Pair) -> Pair:
        return conj(solve(None, conj(rhs)))

    return implicit(equations, start, solve, transposed)


def scaled_factors(y: Array, shift: Array, known: Svd, keep: Array) -> tuple[Pair, Array]:
    """`kept_factors` of `y / unit`, and that unit, so that no scale overflows the derivative."""
    u, sigma, v = known
    unit = unit_of(sigma)
    # A shift above every singular value keeps nothing, but could overflow when scaled.
    shift = jnp.where(keep.any(), shift, 0)
    inverse = 1 / unit
    scaled = y * inverse.astype(y.dtype)
    return kept_factors(scaled, shift * inverse, (u, sigma * inverse, v), keep), unit


def carry_by_factors(x: X, factors: Pair, unit: Array, digits: float = 1 / 3) -> X:
    """A constant `x`, with the derivatives of its factors `(u √(s/unit), v √(s/unit))`.

    The product of the result is `unit L Rᴴ` whatever the spectrum. Where two singular values differ
    within this share of their `digits`, the factors are also turned so that `u` and `v` move as
    singular vectors do. The turn cancels in the product, at the cost of that share.
    """
    f, keep = x.s / unit, x.s > 0
    gap = f - f[:, None]
    apart = keep & keep[:, None] & (jnp.abs(gap) > eps(f.dtype) ** digits * (f + f[:, None]))
    turn = divide(mean_gram(factors), jnp.where(apart, gap, 0))
    turn, identity = known_as(jnp.zeros_like(turn), turn), jnp.eye(len(f), dtype=turn.dtype)
    rotation = known_as(identity, identity + turn + matmul(turn, turn) / 2)
    left, right = (known_as(a, matmul(a, rotation)) for a in factors)
    a, b = (sqrt(known_as(f, jnp.sum(squared(side), axis=0))) for side in (left, right))
    return known_as(x, x.replace(u=divide(left, a), s=a * b * unit, v=divide(right, b)))
