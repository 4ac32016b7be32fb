"""Rules for `vmap`, under which every member pays for each branch and for the slowest loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.memory import on_one_device
from jaxsvt._base.programs import broadcasting

_CACHE = 2**15  # Numbers in one array of a chunk: a few dozen such arrays fit in a core's cache.
_MOST = 16


@jax.custom_batching.custom_vmap
def worst(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over the batch: a condition on it stays a branch."""
    return value


@worst.def_vmap
def _(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return worst(jnp.max(value, axis=0) if size else value.sum(0).astype(value.dtype)), False


@jax.custom_batching.custom_vmap
def in_a_batch(value: Array) -> Array:
    """Whether `vmap` maps over `value`: a constant, so XLA drops a branch that it rules out."""
    return jnp.array(False)


@in_a_batch.def_vmap
def _(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return jnp.array(True), False


def in_chunks(fn: Callable[..., Any], storage: int) -> Callable[..., Any]:
    """On one CPU device, let `vmap(fn)` work through a large batch a few members at a time.

    A chunk stays in cache and waits only for its own slowest member. `storage` is the size of a
    member's data. The result must not be differentiated.
    """
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    @broadcasting
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        flags = jax.tree.leaves(batched)

        def member(*leaves: Array) -> Any:
            return fn(*jax.tree.unflatten(structure, leaves))

        together = jax.vmap(member, tuple(0 if flag else None for flag in flags))

        def in_turn(*leaves: Array) -> Any:
            def chunk(index: Array) -> Any:
                pairs = zip(leaves, flags, strict=True)
                return together(
                    *(jnp.take(a, index, 0, mode="clip") if flag else a for a, flag in pairs)
                )

            out = lax.map(chunk, jnp.arange(size + -size % length).reshape(-1, length))
            return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], out)

        length = min(max(_CACHE // storage, 1), _MOST)
        if size < 2 * length or not on_one_device(leaves[0]):
            out = together(*leaves)
        else:
            out = lax.platform_dependent(*leaves, cpu=in_turn, default=together)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped
