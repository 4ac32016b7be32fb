"""The implicit function theorem, for a root that is already known."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

from jaxsvt._base.loops import alike
from jaxsvt._base.tangents import tied
from jaxsvt._base.tree import conj

Z = TypeVar("Z")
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
        return lax.custom_linear_solve(
            jacobian, tied(alike(rhs)), solve, transposed, transposed is None
        )

    return lax.custom_root(equations, root, lambda _, known: known, tangent_solve)


def solve_hermitian(
    matrix: Callable[[Z], Z], rhs: Z, solve: Callable[[Callable[[Z], Z], Z], tuple[Z, Any]]
) -> tuple[Z, Any]:
    """`solve(matrix, rhs)`, which gives a solution and more, with the derivatives of an inverse."""

    def symmetric(z: Z) -> Z:
        return tied(conj(matrix(z)))

    def inverse(symmetric: Callable[[Z], Z], rhs: Z) -> tuple[Z, Any]:
        return solve(lambda z: conj(symmetric(z)), conj(rhs))

    rhs = tied(alike(conj(rhs)))
    return lax.custom_linear_solve(symmetric, rhs, inverse, symmetric=True, has_aux=True)
