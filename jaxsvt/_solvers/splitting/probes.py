"""The sizes of a linear map's rows, from its products with random vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.loops import alike, while_loop
from jaxsvt._base.parts import all_parts
from jaxsvt._base.tree import multiply, random_probes
from jaxsvt._terms.base import Map

_PROBES = 6  # The largest of so many samples is rarely below a third of their standard deviation.
_SWEEPS = 8  # Each takes at least the square root of the imbalance that is left.
_BALANCED = 3.0  # A sweep that changes no scale by this factor is the last.
_GROWTH = 1e3  # The most that a sweep raises a scale by. A row may vanish where a loss saturates.


def response(fn: Callable[[Array], Any], beside: Any) -> Any:
    """The largest magnitude of each entry of `fn(seed)`, over a few seeds.

    The result is placed like the data `beside` it.
    """

    def magnitudes(seed: Array) -> Any:
        return jax.tree.map(jnp.abs, fn(seed))

    def larger(seed: Array, most: Any) -> Any:
        return jax.tree.map(jnp.maximum, most, magnitudes(seed))

    shapes = jax.eval_shape(magnitudes, jnp.int32(0))
    zeros = alike(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), beside)
    return lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES), larger, zeros)


def jittered(sizes: Any, like: Any, seed: Array) -> Any:
    """Random numbers of about these `sizes`, shaped `like` this tree."""
    return multiply(sizes, alike(random_probes(like, seed), like))


def scaled(matrix: Map, scaling: Any) -> Map:
    """`S A S`, for the diagonal matrix `S` that has the entries of `scaling`."""
    return lambda w: multiply(scaling, matrix(multiply(scaling, w)))


def equilibrated(matrix: Map, scaling: Any, like: Any) -> Any:
    """A `scaling` under which each row of a Hermitian matrix has a norm near one.

    This is Ruiz's iteration, from the given scaling. A row of zeros keeps its scale.
    """

    def sweep(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        scaling, _, sweeps = carry

        def row_norms(seed: Array) -> Any:
            # The quotient makes the estimate exact for a diagonal matrix.
            probe = alike(random_probes(like, seed), like)
            return jax.tree.map(jnp.divide, scaled(matrix, scaling)(probe), probe)

        def factor(norm: Array) -> Array:
            usable = (norm > 0) & (norm < jnp.inf)
            return jnp.where(usable, jnp.minimum(lax.rsqrt(norm), _GROWTH), 1)

        factors = jax.tree.map(factor, response(row_norms, like))
        near = jax.tree.map(lambda a: (a < _BALANCED) & (_BALANCED * a > 1), factors)
        return multiply(scaling, factors), all_parts(near), sweeps + 1

    first = scaling, jnp.array(False), jnp.int32(0)
    return while_loop(lambda carry: ~carry[1] & (carry[2] < _SWEEPS), sweep, first)[0]
