"""Work on only as many columns as the rank needs, where the capacity is far larger."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.batching import worst
from jaxsvt._base.loops import alike
from jaxsvt._base.lowrank import Factored, LowRank, with_columns

T = TypeVar("T")
_FEW = 16


def narrowly(fn: Callable[[T], T], tree: T, rank: Array, limits: Sequence[int]) -> T:
    """`fn(tree)`, with the factors in `tree` cut to the least of the `limits` that holds `rank`.

    The last limit is their whole width. A batch runs at that of its highest rank.
    """

    def within(limit: int, tree: T) -> T:
        found = fn(_each(lambda x: with_columns(x, limit), tree))
        return alike(_each(functools.partial(jax.tree.map, _overlay), found, tree), tree)

    if len(limits) == 1:
        return fn(tree)
    index = jnp.sum(worst(rank) > jnp.array(limits[:-1], jnp.int32), dtype=jnp.int32)
    return lax.switch(index, [functools.partial(within, limit) for limit in limits], tree)


def on_few_columns(fn: Callable[[LowRank], Array], x: LowRank, like: Array) -> Array:
    """`fn(x)`, a scalar of the type of `like`, on a few columns if those hold the rank."""
    widths = [_FEW, len(x.s)] if len(x.s) > 2 * _FEW else [len(x.s)]
    return narrowly(lambda pair: (fn(pair[1]), pair[1]), (like, x), x.rank, widths)[0]


def _overlay(narrow: Array, wide: Array) -> Array:
    return jnp.concatenate([narrow, wide[..., narrow.shape[-1] :]], -1)


def _each(fn: Callable[..., Any], *trees: Any) -> Any:
    """Map over the factored matrices in trees; whatever else is there is the first tree's."""
    return jax.tree.map(
        lambda *nodes: fn(*nodes) if isinstance(nodes[0], Factored) else nodes[0],
        *trees,
        is_leaf=lambda node: isinstance(node, Factored),
    )
