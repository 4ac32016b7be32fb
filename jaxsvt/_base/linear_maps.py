"""A linear map that is run one way and differentiated another, for use inside a derivative rule."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.programs import broadcasting
from jaxsvt._base.tree import float_leaves


def _tied(tree: Any, others: Any) -> Any:
    """`tree`, plus a zero that depends on all the `others`."""
    zero = sum(0 * a[(0,) * a.ndim].real for a in float_leaves(others) if a.size)
    return jax.tree.map(lambda a: a + jnp.astype(zero, a.dtype), tree)


def linear_as(
    smooth: Callable[[Any], Array],
    forward: Callable[[Any], Array],
    backward: Callable[[Array], Any],
    change: Any,
    like: Array,
    inputs: Any,
) -> Array:
    """`forward(change)`, shaped `like` that array. Its transpose is `backward`.

    Its derivatives in the `inputs` are those of `smooth`, an equal map that closes over them and
    is otherwise not run. JAX offers that for a linear solve alone, so this solves `d = change` and
    `x - smooth(d) = 0`. It can transpose the solve only if every part of the right-hand side moves,
    at every order: hence the ties.
    """

    @broadcasting
    def equations(z: tuple[Any, Array]) -> Any:
        ones = jax.tree.map(lambda a: jnp.ones((), a.dtype), z)
        finite = jax.tree.map(jnp.nan_to_num, float_leaves(inputs))
        return jax.tree.map(jnp.multiply, (z[0], z[1] - smooth(z[0])), _tied(ones, finite))

    same, x = lax.custom_linear_solve(
        equations,
        _tied((change, jnp.zeros_like(like)), change),
        lambda _, z: (z[0], z[1] + forward(z[0])),
        lambda _, z: (jax.tree.map(jnp.add, z[0], backward(z[1])), z[1]),
    )
    return _tied(x, same)
