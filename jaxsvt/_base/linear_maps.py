"""Linear maps: a test for one, and one that is run one way and differentiated another."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.arithmetic import eps, pseudorandom
from jaxsvt._base.loops import alike
from jaxsvt._base.programs import broadcasting
from jaxsvt._base.reductions import norms
from jaxsvt._base.tree import float_leaves

# Rows make the trial points from two random ones. The large factor exposes clipping and
# saturation, which are linear near zero.
_MIXTURES = np.array([[1, 0], [0, 1], [1, 1], [0.75, -1024], [0, 0]])
_CANCELLING = np.array([[1, 1, -1, 0, 0], [0.75 / 1024, -1, 0, -1 / 1024, 0]])


def is_linear(fn: Callable[[Any], Any], like: Any, strict: bool = False) -> Array:
    """Whether a random trial finds `fn` linear over the reals, on arguments shaped `like` this.

    If it is `strict`, no constant term is too small to count.
    """

    def mixed(weights: np.ndarray, stack: Array) -> Array:
        return jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest")

    def points(a: Array) -> Array:
        return mixed(_MIXTURES, pseudorandom(2, a.size, a.dtype).reshape(2, *a.shape))

    images = jax.tree.leaves(lax.map(fn, alike(jax.tree.map(points, like), like)))
    parts = (
        [mixed(_CANCELLING, a) for a in images],
        [a[:2] for a in images],
        [a[-1] for a in images],
    )
    miss, size, constant = norms(parts)
    return (miss + constant <= eps(size.dtype) ** 0.4 * size) & ((constant == 0) | (not strict))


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
