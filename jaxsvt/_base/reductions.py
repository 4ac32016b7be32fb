"""Many inner products and norms of pytrees, in one pass over the arrays.

Those of arrays of one shape are one kernel, which compiles in a fraction of the time that they
would take apart. They have no derivative.
"""

import collections
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.arithmetic import real_product, squared, unit_of
from jaxsvt._base.small_reductions import largest, total

_RUN = 2**14  # The most terms that are added one after another. Longer runs lose digits.


def _reduce(
    operation: Callable[[Array, Array], Array],
    whole: Callable[[Array], Array],
    trees: Iterable[Any],
) -> list[Array]:
    """Reduce each tree of real arrays to a number, from zero. `whole` does so for one array."""
    leaves = [jax.tree.leaves(lax.stop_gradient(tree)) for tree in trees]
    groups: dict[Any, list[tuple[int, Array]]] = collections.defaultdict(list)
    for place, own in enumerate(leaves):
        for a in own:
            groups[a.shape].append((place, a))

    parts: list[list[Array]] = [[] for _ in leaves]
    for shape, group in groups.items():
        places, arrays = zip(*group, strict=True)
        axes = [k for k in range(len(shape)) if np.prod(shape[k:]) <= _RUN]
        if len(arrays) > 1 and axes:
            zeros = tuple(np.zeros((), a.dtype) for a in arrays)
            arrays = lax.reduce(arrays, zeros, lambda a, b: tuple(map(operation, a, b)), axes)
        for place, a in zip(places, arrays, strict=True):
            parts[place].append(whole(a) if a.ndim else a)
    return [functools.reduce(operation, part) for part in parts]


def sums(trees: Iterable[Any]) -> list[Array]:
    return _reduce(lax.add, total, trees)


def inners(*pairs: tuple[Any, Any]) -> list[Array]:
    """The real inner product of each pair of trees."""
    return sums(jax.tree.map(real_product, a, b) for a, b in pairs)


def lengths(trees: Iterable[Any]) -> list[Array]:
    """The Euclidean norm of each tree, whose squares must be in range."""
    return list(map(jnp.sqrt, sums(jax.tree.map(squared, tree) for tree in trees)))


def norms(trees: Iterable[Any]) -> list[Array]:
    """`lengths`, at any scale."""
    trees = list(trees)
    tops = _reduce(lax.max, largest, (jax.tree.map(jnp.abs, tree) for tree in trees))
    found = list(map(unit_of, tops))
    scaled = (
        jax.tree.map(lambda a, u=u: a / u, tree) for tree, u in zip(trees, found, strict=True)
    )
    return list(map(jnp.multiply, found, lengths(scaled)))


def stacked(scalars: Iterable[Any], dtype: Any) -> Array:
    """A vector, which may be empty."""
    return jnp.array([jnp.asarray(a, dtype) for a in scalars], dtype)


def in_rows(scalars: list[Array], count: int, dtype: Any) -> Array:
    """So many rows, which may be empty."""
    return stacked(scalars, dtype).reshape(count, len(scalars) // count)
