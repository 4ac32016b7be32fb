"""Matrix-free linear solves for derivatives. One that fails gives NaN, for its own member only."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsvt._base.arithmetic import divide, eps, unit_of
from jaxsvt._solvers.engine.meshes import while_loop

Map = Callable[[Any], Any]
_MAX_STEPS = 10_000


def inner(a: Any, b: Any) -> Array:
    return sum(jnp.sum(x * y) for x, y in zip(*map(jax.tree.leaves, (a, b)), strict=True))  # type: ignore[return-value]


def times(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.multiply, a, b)


add_scaled = optax.tree.add_scale


def _iterate(
    step: Callable[[tuple[Any, ...]], tuple[Any, ...]],
    start: Callable[[Any], tuple[Any, ...]],
    rhs: Any,
    tol: Array,
    max_steps: int = _MAX_STEPS,
) -> Any:
    """Run `step` on `(solution, squared error, ...)` until the error has fallen by `tol`."""
    unit = unit_of(jnp.stack([jnp.max(jnp.abs(a), initial=0) for a in jax.tree.leaves(rhs)]))
    first = start(optax.tree.scale(1 / unit, rhs))

    def unfinished(carry: tuple[Array, tuple[Any, ...]]) -> Array:
        return (carry[0] < max_steps) & (carry[1][1] > tol**2 * first[1])

    _, (solution, error, *_) = while_loop(
        unfinished, lambda carry: (carry[0] + 1, step(carry[1])), (jnp.int32(0), first)
    )
    return optax.tree.scale(jnp.where(error <= tol**2 * first[1], unit, jnp.nan), solution)


def conjugate_gradients(
    matrix: Map, rhs: Any, weights: Any, tol: Array, max_steps: int = _MAX_STEPS
) -> Any:
    """Solve a symmetric system; `weights` approximate the inverse of its diagonal."""

    def start(rhs: Any) -> tuple[Any, ...]:
        z = times(weights, rhs)
        return optax.tree.zeros_like(rhs), inner(rhs, z), rhs, z

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, error, r, d = carry
        image = matrix(d)
        alpha = error / inner(d, image)
        r = add_scaled(r, -alpha, image)
        z = times(weights, r)
        new = inner(r, z)
        return add_scaled(x, alpha, d), new, r, add_scaled(z, new / error, d)

    return _iterate(step, start, rhs, tol, max_steps)


def least_squares(matrix: Map, rhs: Any) -> Any:
    """The shortest least-squares solution of a square system that may be singular (CGLS)."""
    transpose = jax.linear_transpose(matrix, rhs)

    def start(rhs: Any) -> tuple[Any, ...]:
        (g,) = transpose(rhs)
        return optax.tree.zeros_like(rhs), inner(g, g), rhs, g

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, error, r, d = carry
        image = matrix(d)
        alpha = divide(error, inner(image, image))
        r = add_scaled(r, -alpha, image)
        (g,) = transpose(r)
        new = inner(g, g)
        return add_scaled(x, alpha, d), new, r, add_scaled(g, new / error, d)

    dtype = jax.tree.leaves(rhs)[0].dtype
    return _iterate(step, start, rhs, jnp.asarray(eps(dtype) ** 0.75, dtype))
