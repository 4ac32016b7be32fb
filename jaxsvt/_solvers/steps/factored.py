"""Minimise `½‖A(L Rᵀ) - b‖² + ½ mu (‖L‖² + ‖R‖²)` at a fixed rank, by matrix products alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.lowrank import LowRank, Product
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.implicit import balanced, factored_gradient, inverse_diagonal
from jaxsvt._solvers.derivatives.krylov import add_scaled, inner, times
from jaxsvt._solvers.engine.meshes import while_loop
from jaxsvt._threshold.derivative import Pair


class _Descent(NamedTuple):
    factors: Pair
    residual: Array
    gradient: Pair
    direction: Pair
    power: Array  # The gradient's squared norm in the preconditioner's metric.
    taken: Array


def _line_minimum(c1: Array, c2: Array, c3: Array, c4: Array) -> Array:
    """The `t >= 0` that minimises `c1 t + c2 t² + c3 t³ + c4 t⁴`: a grid, then a Newton step."""

    def value(t: Array) -> Array:
        return t * (c1 + t * (c2 + t * (c3 + t * c4)))

    grid = 2 ** (jnp.arange(-60, 36, dtype=c1.dtype) / 4)
    values = value(grid)
    t = jnp.max(jnp.where(values == jnp.nanmin(values), grid, 0))
    slope = c1 + t * (2 * c2 + t * (3 * c3 + t * 4 * c4))
    polished = t - divide(slope, 2 * c2 + t * (6 * c3 + t * 12 * c4))
    t = jnp.where(value(polished) < value(t), polished, t)
    # Without the barrier XLA repeats this arithmetic for every entry that `t` multiplies.
    return lax.optimization_barrier(jnp.where(value(t) < 0, t, 0))


def refine(
    problem: Problem, unit: Array, x: LowRank, mu: Array, goal: Array, gain: Any, max_steps: Any
) -> tuple[Product, Array]:
    """Nonlinear conjugate gradients from `x`; returns the result and its residual.

    The objective is a quartic along any line, so the line search is exact and every step descends.
    It stops when the next step would move `x` by about `goal`, or by `gain` times the first.
    """
    mu, s = mu / unit, x.s / unit
    weights = inverse_diagonal(problem, s, mu)
    start = balanced(x, unit)

    def step(c: _Descent) -> _Descent:
        (left, right), (dl, dr) = c.factors, c.direction
        linear = problem.apply(Product(dl, right)) + problem.apply(Product(left, dr))
        square = lax.optimization_barrier(problem.apply(Product(dl, dr)))
        t = _line_minimum(
            inner(c.gradient, c.direction),
            (inner(linear, linear) + mu * inner(c.direction, c.direction)) / 2
            - inner(c.residual, square),
            inner(linear, square),
            inner(square, square) / 2,
        )
        return turn(
            c._replace(
                factors=add_scaled(c.factors, t, c.direction),
                residual=c.residual - t * (linear + t * square),
            )
        )

    def turn(c: _Descent) -> _Descent:
        gradient = factored_gradient(problem, c.factors, c.residual, mu)
        z = times(weights, gradient)
        power = inner(gradient, z)
        beta = jnp.maximum(divide(power - inner(c.gradient, z), c.power), 0)
        direction = add_scaled(optax.tree.scale(-1, z), beta, c.direction)
        return _Descent(c.factors, c.residual, gradient, direction, power, c.taken + 1)

    def move(c: _Descent) -> Array:
        return sum(jnp.sum(jnp.square(z) * s) for z in times(weights, c.gradient))  # type: ignore[return-value]

    zeros = optax.tree.zeros_like(start)
    residual = problem.b / unit - problem.apply(Product(*start))
    first = turn(_Descent(start, residual, zeros, zeros, jnp.zeros_like(mu), jnp.int32(0)))
    enough = jnp.maximum(jnp.square(goal / unit), gain**2 * move(first))
    last = while_loop(lambda c: (move(c) > enough) & (c.taken <= max_steps), step, first)
    return Product(last.factors[0] * unit, last.factors[1]), last.residual * unit
