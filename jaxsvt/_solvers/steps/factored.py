"""Minimise `½‖A(L Rᴴ) - b‖² + ½ mu (‖L‖² + ‖R‖²)` at a fixed rank, by matrix products alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, rough_argmax, squared
from jaxsvt._base.batching import worst
from jaxsvt._base.loops import while_loop
from jaxsvt._base.lowrank import Product
from jaxsvt._base.tree import add_scaled, inner, scale
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import Unknowns, factored_gradient
from jaxsvt._solvers.engine.offsets import OffsetModel, Offsets


class Fit(NamedTuple):
    x: Product  # Balanced: both factors carry the root of each singular value.
    offsets: Offsets | None
    residual: Array
    slope: Array  # The norm of the gradient, along the matrices of this rank.


class Stop(NamedTuple):
    """End at this slope, at this share of the first slope, or after this many steps."""

    slope: Array
    gain: Array
    steps: Array


class _Descent(NamedTuple):
    unknowns: Unknowns
    residual: Array
    gradient: Unknowns
    direction: Unknowns
    power: Array  # The gradient's squared norm in the preconditioner's metric.
    steepness: Array  # The square of the slope.
    enough: Array  # The steepness at which to stop.
    taken: Array


def _line_minimum(c1: Array, c2: Array, c3: Array, c4: Array) -> Array:
    """The `t >= 0` that minimises `c1 t + c2 t² + c3 t³ + c4 t⁴`: a grid, then Newton steps."""

    def value(t: Array) -> Array:
        return t * (c1 + t * (c2 + t * (c3 + t * c4)))

    best = rough_argmax(-value(jnp.asarray(2 ** (np.arange(48) / 2 - 15), c1.dtype)))
    t = jnp.exp2(best.astype(c1.dtype) / 2 - 15)
    for _ in range(2):
        slope = c1 + t * (2 * c2 + t * (3 * c3 + t * 4 * c4))
        polished = t - divide(slope, 2 * c2 + t * (6 * c3 + t * 12 * c4))
        t = jnp.where(value(polished) < value(t), polished, t)
    # Without the barrier XLA repeats this arithmetic for every entry that `t` multiplies.
    return lax.optimization_barrier(jnp.where(value(t) < 0, t, 0))


def refine(start: Fit, problem: Problem, model: OffsetModel, mu: Array, stop: Stop) -> Fit:
    """Nonlinear conjugate gradients from `start`, on data of modest scale.

    The objective is a quartic along any line, so the line search is exact and every step descends.
    The residual is updated and never formed again. Its rounding then acts as a fixed, tiny change
    of the data, and the slope can fall far below what `b - A(x)` resolves under a large mean.
    """
    s = jnp.sum(squared(start.x.left), axis=0)
    # Right on average, however uneven the rows and columns are.
    down, across = (divide(jnp.sign(s), side[:, None] * s + mu) for side in problem.coverage())
    even_out = model.preconditioner(problem)

    def going(c: _Descent) -> Array:
        return (c.steepness > c.enough) & (c.taken <= stop.steps)

    def step(c: _Descent) -> _Descent:
        (left, right, _), (dl, dr, shift) = c.unknowns, c.direction
        linear = model.observe(problem, Product(dl, right), shift) + problem.apply(
            Product(left, dr)
        )
        square = lax.optimization_barrier(problem.apply(Product(dl, dr)))
        penalty = inner(c.direction, (mu * dl, mu * dr, model.ridge(shift)))
        t = _line_minimum(
            inner(c.gradient, c.direction),
            (inner(linear, linear) + penalty) / 2 - inner(c.residual, square),
            inner(linear, square),
            inner(square, square) / 2,
        )
        # In a batch, standing still costs less than `vmap`'s choice between two whole states.
        t = jnp.where(going(c), t, 0)
        moved = add_scaled(c.unknowns, t, c.direction)
        return turn(c._replace(unknowns=moved, residual=c.residual - t * (linear + t * square)))

    def turn(c: _Descent) -> _Descent:
        g = factored_gradient(problem, model, c.unknowns, c.residual, mu)
        z = down * g[0], across * g[1], even_out(g[2])
        power = inner(g, z)
        beta = jnp.maximum(divide(power - inner(c.gradient, z), c.power), 0)
        direction = add_scaled(scale(-1, z), beta, c.direction)
        # In the factors, the gradient of a faint component is faint too, however wrong it is.
        steepness = inner(g, (g[0] * faint, g[1] * faint, model.per_entry(g[2])))
        gained = jnp.where(c.taken == 0, jnp.square(stop.gain) * steepness, 0)
        rest = steepness, jnp.maximum(c.enough, gained), c.taken + 1
        return _Descent(c.unknowns, c.residual, g, direction, power, *rest)

    unknowns, faint = (*start.x.factors(), start.offsets), divide(0.5, s)
    zeros = optax.tree.zeros_like(unknowns)
    residual = problem.b - model.observe(problem, start.x, start.offsets)
    # The first step has no direction and only turns, so that `turn` is compiled once.
    sizes = 0 * mu, 0 * mu + jnp.inf, jnp.square(stop.slope), jnp.int32(0)
    first = _Descent(unknowns, residual, zeros, zeros, *sizes)
    last = while_loop(lambda c: worst(going(c)), step, first)
    left, right, offsets = last.unknowns
    return Fit(Product(left, right), offsets, last.residual, jnp.sqrt(last.steepness))
