"""The block power iteration, from which every partial SVD starts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import dagger, eps, matmul, pseudorandom
from jaxsvt._base.lapack import Svd, orthonormalize, svd
from jaxsvt._base.loops import alike, placed, while_loop
from jaxsvt._base.operands import Operand

Sketch = tuple[Array, Array, Array]  # Orthonormal `q`, a small `core` and orthonormal `p`.


def power_step(y: Operand, basis: Array) -> Sketch:
    """One power step from a basis of right vectors, which gives `y ≈ q core pᴴ`."""
    # Exact zeros, as in a table of separate blocks, could keep the basis blind to a part for ever.
    n, width = basis.shape
    q = orthonormalize(
        y.dot(basis + pseudorandom(n, width, basis.dtype) * (eps(basis.dtype) / n**0.5))
    )
    image = y.tdot(q)
    p = orthonormalize(image)
    return q, matmul(dagger(image), p), p


def power_steps(y: Operand, basis: Array, steps: Array | int) -> tuple[Array, Sketch]:
    """The basis that the last of so many steps started from, and its result.

    Reverse mode can pass through them if `steps` is a Python integer.
    """

    def step(_: Any, last: tuple[Array, Sketch]) -> tuple[Array, Sketch]:
        p = last[1][2]
        return alike((p, power_step(y, p)), last)

    shapes = jax.eval_shape(y.dot, basis).shape, (basis.shape[1],) * 2
    q, core = (jnp.zeros_like(basis, shape=shape) for shape in shapes)
    first = alike(placed((basis, (q, core, basis))), (y, steps))
    if isinstance(steps, int):
        return lax.fori_loop(0, steps, step, first)
    return while_loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, step(*c)), (steps, first))[1]


def partial_svd(y: Operand, basis: Array) -> Svd:
    """The constant Ritz values and vectors after one power step."""
    q, core, p = power_step(y, basis)
    u, sigma, v = svd(core)
    return matmul(q, u), sigma, matmul(p, v)
