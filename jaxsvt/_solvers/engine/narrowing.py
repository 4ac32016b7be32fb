"""Work on only as many columns as the rank needs, where a room is mostly empty."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.batching import worst
from jaxsvt._base.lowrank import Factored, zero_unless
from jaxsvt._base.tree import select
from jaxsvt._solvers.engine.rooms import with_columns
from jaxsvt._threshold.subspace import Room

T = TypeVar("T")
NARROW = 8


def is_roomy(room: Room) -> bool:
    """A small matrix has room for every component, and most of that room is usually empty."""
    return room.exact and room.limit >= 2 * NARROW


def choose(index: Array, options: Sequence[Callable[[T], T]], tree: T, free: Any = True) -> T:
    """`options[index](tree)`. Under `vmap`, an option runs if any member chose it, and the others
    get a zero matrix, which ends at once. Reverse mode cannot pass a `lax.switch` on a batch.
    Unless the choice is `free`, the last option runs.
    """
    if len(options) == 1:
        return options[0](tree)
    out = tree
    for i, option in enumerate(options):
        mine, runs = index == i, worst(index == i)
        if free is not True:
            mine, runs = (jnp.where(free, flag, i == len(options) - 1) for flag in (mine, runs))
        own = _each(functools.partial(zero_unless, mine), tree)
        out = select(mine, lax.cond(runs, option, lambda a: a, own), out)
    return out


def narrowly(
    fn: Callable[[T], T], tree: T, rank: Array, limits: Sequence[int], room: Room, gains: Any = True
) -> T:
    """`fn(tree)`, with the factors in `tree` cut to the least of the `limits` that holds `rank`.

    A roomy room gets a narrow limit too. That is compiled only where it `gains` enough.
    """

    def within(limit: int, tree: T) -> T:
        found = fn(_each(lambda x: with_columns(x, limit), tree))
        return _each(functools.partial(jax.tree.map, _overlay), found, tree)

    free: Any = True
    if len(limits) == 1 and is_roomy(room):
        narrow = NARROW if limits[0] <= 8 * NARROW else limits[0] // 3
        limits, free = (narrow, *limits), gains
    index = jnp.sum(rank > jnp.array(limits[:-1], jnp.int32), dtype=jnp.int32)
    return choose(index, [functools.partial(within, limit) for limit in limits], tree, free)


def _overlay(narrow: Array, wide: Array) -> Array:
    return jnp.concatenate([narrow, wide[..., narrow.shape[-1] :]], -1)


def _each(fn: Callable[..., Any], *trees: Any) -> Any:
    """Map over the factored matrices in trees; whatever else is there is the first tree's."""
    return jax.tree.map(
        lambda *nodes: fn(*nodes) if isinstance(nodes[0], Factored) else nodes[0],
        *trees,
        is_leaf=lambda node: isinstance(node, Factored),
    )
