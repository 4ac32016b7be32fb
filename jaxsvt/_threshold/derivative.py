"""Derivatives of thresholding that are right at tied and zero singular values.

Singular vectors have no derivative at a tie, but the kept part of the matrix has. Write that part
as `L Rᴴ`, with `L = U √f` and `R = V √f` for the kept values `f = σ - shift`. The factors solve

    Y R = L (S + shift),    Yᴴ L = R (S + shift),    S = (LᴴL + RᴴR) / 2,

and are unique up to a common rotation, which `untwist` pins. Implicit differentiation of these
equations gives every order, and their Jacobian is diagonal in the singular basis, with no
difference of two kept or of two dropped values in a denominator.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import column_norms, dagger, divide, eps, matmul, sqrt
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.tree import conj

Z = TypeVar("Z")
Pair = tuple[Array, Array]
Inverse = Callable[[Callable[[Any], Any], Any], Any]


def implicit(
    equations: Callable[[Z], Z], root: Z, solve: Inverse, transposed: Inverse | None = None
) -> Z:
    """Return a known root, with the derivatives that the implicit function theorem gives it.

    `solve(jacobian, rhs)` inverts the Jacobian of `equations`, and `transposed` its transpose.
    Leave that out if `equations` is a gradient: reverse mode then uses the Jacobian itself, which
    spares a sparse problem the scatters that transposing its gathers would bring.
    """
    if transposed is None:
        # JAX transposes without conjugating, so it is the conjugate of a Hessian that is symmetric.
        gradient, invert = equations, solve

        def equations(z: Z) -> Z:
            return conj(gradient(z))

        def solve(jacobian: Callable[[Z], Z], rhs: Z) -> Z:
            return invert(lambda z: conj(jacobian(z)), conj(rhs))

    def tangent_solve(jacobian: Callable[[Z], Z], rhs: Z) -> Z:
        # JAX transposes a linear solve only if every leaf of `rhs` moves. If just one input is
        # differentiated some may not, so each gets a zero that depends on all of them.
        zero = 0 * sum(jnp.sum(leaf).real for leaf in jax.tree.leaves(rhs))
        rhs = jax.tree.map(lambda leaf: leaf + jnp.astype(zero, leaf.dtype), rhs)
        return lax.custom_linear_solve(jacobian, rhs, solve, transposed, transposed is None)

    return lax.custom_root(equations, root, lambda _, known: known, tangent_solve)


def untwist(factors: Pair, start: Pair, weights: Array | float = 1.0) -> Pair:
    """A term that is zero unless both factors have turned together, away from `start`."""
    overlap = (matmul(dagger(start[0]), factors[0]) + matmul(dagger(start[1]), factors[1])) / 2
    twist = weights * (overlap - dagger(overlap))
    return matmul(start[0], twist), matmul(start[1], twist)


def mean_gram(factors: Pair) -> Array:
    left, right = factors
    return (matmul(dagger(left), left) + matmul(dagger(right), right)) / 2


def kept_factors(y: Array, shift: Array, svd: tuple[Array, Array, Array], keep: Array) -> Pair:
    """Differentiable `(L, R)`, from a constant thin SVD `(u, σ, v)` of a `y` of modest scale."""
    u, sigma, v = svd
    f = jnp.where(keep, sigma - lax.stop_gradient(shift), 0)

    def cast(a: Array) -> Array:
        return a.astype(y.dtype)

    start = (u * cast(sqrt(f)), v * cast(sqrt(f)))
    alike = cast(
        divide(
            keep.astype(f.dtype), jnp.where(keep[:, None], f + f[:, None], sigma - sigma[:, None])
        )
    )
    opposite = cast(divide(keep.astype(f.dtype), sigma + sigma[:, None]))
    outside = cast(divide(keep.astype(f.dtype), sigma))

    def equations(factors: Pair) -> Pair:
        left, right = (a * cast(keep) for a in factors)
        core = mean_gram((left, right)) + cast(shift) * jnp.eye(len(f), dtype=y.dtype)
        turn_left, turn_right = untwist((left, right), start)
        return (
            matmul(left, core) - matmul(y, right) + turn_left,
            matmul(right, core) - matmul(dagger(y), left) + turn_right,
        )

    def solve(_: Any, rhs: Pair) -> Pair:
        a, c = matmul(dagger(u), rhs[0]), matmul(dagger(v), rhs[1])
        p, q = alike * (a + c) / 2, opposite * (a - c) / 2

        def assemble(basis: Array, inside: Array, full: Array, projected: Array) -> Array:
            if len(basis) == len(f):
                return matmul(basis, inside)
            return matmul(basis, inside - projected * outside) + full * outside

        return assemble(u, p + q, rhs[0], a), assemble(v, p - q, rhs[1], c)

    def transposed(_: Any, rhs: Pair) -> Pair:
        return conj(solve(None, conj(rhs)))

    return implicit(equations, start, solve, transposed)


def carry_by_factors(x: LowRank, factors: Pair, unit: Array, digits: float = 1 / 3) -> LowRank:
    """A constant `x`, with the derivatives of its factors `(u √(s/unit), v √(s/unit))`.

    The product of the result is `unit L Rᴴ` whatever the spectrum. Where two singular values differ
    within this share of their `digits`, the factors are also turned so that `u` and `v` move as
    singular vectors do. The turn cancels in the product, at the cost of that share.
    """
    f, keep = x.s / unit, x.s > 0
    gap = f - f[:, None]
    apart = keep & keep[:, None] & (jnp.abs(gap) > eps(f.dtype) ** digits * (f + f[:, None]))
    gram = mean_gram(factors)
    turn = divide(gram - lax.stop_gradient(gram), jnp.where(apart, gap, 0))
    rotation = jnp.eye(len(f), dtype=f.dtype) + turn + matmul(turn, turn) / 2
    left, right = (matmul(a, rotation) for a in factors)
    a, b = column_norms(left), column_norms(right)
    moving = LowRank(divide(left, a), a * b * unit, divide(right, b))
    return jax.tree.map(lambda old, new: old + (new - lax.stop_gradient(new)), x, moving)
