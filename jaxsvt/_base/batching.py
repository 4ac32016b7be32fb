"""Rules for `vmap`, under which every member pays for each branch and for the slowest loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.loops import while_loop
from jaxsvt._base.memory import on_one_device
from jaxsvt._base.programs import broadcasting
from jaxsvt._base.small_reductions import count
from jaxsvt._base.tree import select

LARGE_BATCH = 32  # From so many members on, a batch's speed counts for more than its compilation.
_CACHE = 2**15  # Numbers in one array of a chunk: a few dozen such arrays fit in a core's cache.
_MOST = 64  # Members in a chunk. More would only wait longer for the slowest.
_REFILL = 8  # A chunk ends when one member in so many is finished. To refill it costs about a step.


@jax.custom_batching.custom_vmap
def worst(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over the batch: a condition on it stays a branch."""
    return value


@worst.def_vmap
def _(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    empty = isinstance(size, int) and size == 0
    return worst(value.sum(0).astype(value.dtype) if empty else jnp.max(value, axis=0)), False


def map_chunks(fn: Callable[..., Any], most: int, *stacks: Any) -> Any:
    """`fn(*stacks)`, on at most so many members at a time.

    The last chunk is filled up with copies, where `lax.map` would compile `fn` again for it.
    """
    size = len(jax.tree.leaves(stacks)[0])
    if size <= most:
        return fn(*stacks)
    chunks = -(-size // most)
    length = -(-size // chunks)

    def split(a: Array) -> Array:
        padded = jnp.pad(a, [(0, chunks * length - size)] + [(0, 0)] * (a.ndim - 1), mode="edge")
        return padded.reshape(chunks, length, *a.shape[1:])

    out = lax.map(lambda chunk: fn(*chunk), jax.tree.map(split, stacks))
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], out)


def _mapped(fn: Callable[..., Any], args: Any, batched: Any) -> Callable[..., Any]:
    """`vmap(fn)`, as a function of the `batched` leaves of its arguments alone."""
    (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(batched)

    @jax.vmap
    def together(*own: Array) -> Any:
        mapped = iter(own)
        merged = (next(mapped) if flag else a for a, flag in zip(leaves, flags, strict=True))
        return fn(*jax.tree.unflatten(structure, merged))

    return together


def _with_batch_rule(
    fn: Callable[..., Any], storage: int, routes: Callable[..., Any]
) -> Callable[..., Any]:
    """`routes(size, length, args, batched)` gives two functions of the batched leaves: one that
    takes them whole, and one that takes so many members at a time. One CPU device runs the second.
    """
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    @broadcasting
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, length = jax.tree.leaves(args), min(max(_CACHE // storage, 1), _MOST)
        stacks = [a for a, flag in zip(leaves, jax.tree.leaves(batched), strict=True) if flag]
        together, in_turn = routes(size, length, args, batched)
        if not isinstance(size, int) or size < 2 * length or not on_one_device(leaves[0]):
            out = together(*stacks)
        else:
            out = lax.platform_dependent(*stacks, cpu=in_turn, default=together)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def in_chunks(
    fn: Callable[..., Any], storage: int, chunked: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """On one CPU device, let `vmap(fn)` work through a batch a few members at a time.

    A chunk stays in cache and waits only for its own slowest member. `storage` is the size of a
    member's data. The chunks run `chunked`, if there is such a faster form of `fn` that takes
    longer to compile. The result has no derivative.
    """

    def routes(_: int, length: int, args: Any, batched: Any) -> Any:
        chunk = _mapped(chunked or fn, args, batched)
        return _mapped(fn, args, batched), functools.partial(map_chunks, chunk, length)

    return _with_batch_rule(fn, storage, routes)


class Looping(NamedTuple):
    """The parts of a loop, each a function of `(carry, fixed)`."""

    unfinished: Callable[..., Array]
    distance: Callable[..., Array]  # From the end. Members that are alike in it share a chunk.
    step: Callable[..., Any]

    def run(self, carry: Any, fixed: Any) -> Any:
        return while_loop(lambda c: self.unfinished(c, fixed), lambda c: self.step(c, fixed), carry)


def _from_queue(loop: Looping, length: int, carry: Any, fixed: Any) -> Any:
    """A loop over stacks. A chunk runs until a part of it is finished, and the rest queue again."""
    size = len(jax.tree.leaves(carry)[0])

    def chunk(carry: Any, index: Array) -> Any:
        # Copies of the last member fill up the last chunk.
        own, given = jax.tree.map(
            lambda a: a.at[index].get(mode="promise_in_bounds"), (carry, fixed)
        )

        def advance(own: Any) -> Any:
            return jax.vmap(select)(loop.unfinished(own, given), loop.step(own, given), own)

        own = while_loop(
            lambda own: _REFILL * count(~loop.unfinished(own, given)) < length, advance, own
        )
        return jax.tree.map(
            lambda a, new: a.at[index].set(new, mode="promise_in_bounds"), carry, own
        )

    def whole_queue(carry: Any) -> Any:
        waiting, places = loop.unfinished(carry, fixed), jnp.arange(size, dtype=jnp.int32)
        *_, order = lax.sort((~waiting, loop.distance(carry, fixed), places), num_keys=2)
        last = count(waiting) - 1

        def next_chunk(at: tuple[Any, Array]) -> tuple[Any, Array]:
            return chunk(at[0], order[jnp.minimum(at[1] + places[:length], last)]), at[1] + length

        return while_loop(lambda at: at[1] <= last, next_chunk, (carry, jnp.int32(0)))[0]

    return while_loop(lambda carry: loop.unfinished(carry, fixed).any(), whole_queue, carry)


def loop_in_chunks(few: Looping, many: Looping, storage: int) -> Callable[..., Any]:
    """The loop `few`, or under `vmap` over a `LARGE_BATCH` the loop `many`.

    A batch runs as by `in_chunks`, and members that are finished make way for others.
    """

    def routes(size: int, length: int, args: Any, batched: Any) -> Any:
        loop = few if isinstance(size, int) and size < LARGE_BATCH else many
        whole = jax.tree.map(lambda _: True, args[0]), batched[1]

        def on_stacks(fn: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *own: _mapped(fn, args, whole)(*jax.tree.leaves(own))

        def in_turn(*stacks: Array) -> Any:
            carry = _mapped(lambda carry, _: carry, args, batched)(*stacks)
            fixed = stacks[sum(jax.tree.leaves(batched[0])) :]
            return _from_queue(Looping(*map(on_stacks, loop)), length, carry, fixed)

        return _mapped(loop.run, args, batched), in_turn

    return _with_batch_rule(few.run, storage, routes)
