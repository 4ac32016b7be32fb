"""Let a route see a whole batch, also one that `vmap` makes: the fastest one depends on it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.loops import alike
from jaxsvt._base.memory import on_one_device
from jaxsvt._base.programs import broadcasting

Route = Callable[[Array, Any], Any]


def stacked(together: Route, apart: Route, y: Array, rule: Any) -> Any:
    """A constant result for one matrix, from `together`, which takes and returns stacks.

    A batch that may lie on several devices must keep its axes. It is mapped over `apart`, as is
    one of unknown size, and one of many rules for one matrix, which need one decomposition.
    """

    @jax.custom_batching.custom_vmap
    @broadcasting
    def flat(y: Array, rule: Any) -> Any:
        return together(y, rule)

    @flat.def_vmap
    @broadcasting
    def _(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        split = not on_one_device(args[0])
        if not (isinstance(size, int) and size and batched[0]) or size > 1 and split:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            out = jax.vmap(jax.vmap(apart), axes)(*args)
        else:

            def merged(a: Array, flag: bool) -> Array:
                return lax.collapse(a if flag else jnp.broadcast_to(a, (size, *a.shape)), 0, 2)

            out = flat(*jax.tree.map(merged, args, tuple(batched)))
            out = jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    inputs = jax.tree.map(lambda a: a[None], alike(lax.stop_gradient((y, rule))))
    return jax.tree.map(lambda a: a[0], flat(*inputs))
