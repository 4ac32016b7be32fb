"""The cone of positive semidefinite matrices, whose proximal map drops negative eigenvalues."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import dagger
from jaxsvt._terms.base import Map, ProximalTerm, Shapes, Term, function, naming, one_array
from jaxsvt._threshold.routes import positive_part


class PsdTerm(ProximalTerm):
    name = "psd"

    def bind(self, y: Shapes) -> Self:
        if one_array(y, axes=2).shape[-1] != y.shape[-2]:
            raise ValueError(f"it acts on square matrices, but is given shape {y.shape}.")
        return self

    def nearest(self, zero: Array) -> Array:
        return zero  # Known without a decomposition.

    def prox(self, v: Array, step: Array) -> Array:
        return jnp.vectorize(positive_part, signature="(n,n)->(n,n)")(v)

    def excess(self, v: Array, steps: Array) -> Array:
        return (v - dagger(v)) / 2 - self.prox(-v, steps)


@naming("`terms.psd`")
def psd(*, of: Map | None = None) -> Term:
    """The constraint that `y`, or each matrix in a stack, is Hermitian and positive semidefinite.

    Args:
        of: A linear function of the unknown.

    Returns:
        A term for `minimize`.

    Examples:
        >>> from jaxsvt import minimize, terms
        >>> minimize(terms.fit([[1.0, 2.0], [2.0, 1.0]]), terms.psd()).x.round(3).tolist()
        [[1.5, 1.5], [1.5, 1.5]]
    """
    return PsdTerm(function(of, "of"))
