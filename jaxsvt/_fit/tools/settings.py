"""The JAX settings that a fit runs under, whatever those of the program around it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax


@contextmanager
def own_settings(keep_mesh: bool) -> Iterator[None]:
    """Standard promotion, and no mesh: each of its devices would repeat all the work.

    They hold for this thread alone. No traced value enters or leaves, so the caller sees none.
    """
    with ExitStack() as stack:
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        if not (keep_mesh or jax.sharding.get_abstract_mesh().empty):
            stack.enter_context(jax.set_mesh(None))
        yield
