"""Minimise `½‖A(L Rᴴ) - b‖² + ½ mu (‖L‖² + ‖R‖²)` at a fixed rank, by matrix products alone.

At its minimum the second term is `mu‖L Rᴴ‖_*`: the Burer-Monteiro form of the nuclear norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, unit_of
from jaxsvt._base.batching import worst
from jaxsvt._base.loops import while_loop
from jaxsvt._base.lowrank import Product
from jaxsvt._base.svd_derivative import Pair
from jaxsvt._base.tree import add_scaled, inner, scale, zeros_like
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import factored_gradient
from jaxsvt._solvers.derivatives.tangent_space import Unknowns
from jaxsvt._solvers.engine.offsets import OffsetModel, Offsets

# The step lengths that the line search tries. After preconditioning, the best is usually near one.
_SHORTEST, _SPACING, _LENGTHS = 2.0**-15, 2**0.5, 48
_ROOM = 2.0**7  # A lowered grid has the place of one at this multiple of that minimum.


class Fit(NamedTuple):
    x: Product
    offsets: Offsets | None
    residual: Array
    gradient_norm: Array  # That of the gradient in `X`, along the matrices of this rank.


class Stop(NamedTuple):
    """End at this norm of the gradient, at this share of its first, or after this many steps."""

    gradient_norm: Array
    reduction: Array
    steps: Array


class Scaling(NamedTuple):
    """A preconditioner for the factors, and weights for the squared entries of their gradients."""

    precondition: Callable[[Pair, Pair], Pair]  # Of the gradient and the present factors.
    left: Array | float = 1.0
    right: Array | float = 1.0


def diagonal_scaling(problem: Problem, s: Array, mu: Array) -> Scaling:
    """The inverse of the Hessian's diagonal, if each row and column is sampled evenly along it."""
    rows, cols = (divide(jnp.sign(s), rate[:, None] * s + mu) for rate in problem.sampling_rates())
    return Scaling(lambda gradient, _: (rows * gradient[0], cols * gradient[1]))


class _Descent(NamedTuple):
    unknowns: Unknowns
    residual: Array
    gradient: Unknowns
    direction: Unknowns
    g_dot_z: Array  # The gradient's squared norm in the preconditioner's metric.
    square: Array  # The square of `Fit.gradient_norm`,
    goal: Array  # and that at which to stop.
    steps: Array


def _line_minimum(c1: Array, c2: Array, c3: Array, c4: Array) -> Array:
    """The `t >= 0` that minimises `c1 t + c2 t² + c3 t³ + c4 t⁴`: a grid, then a Newton step."""
    grid = jnp.asarray(_SHORTEST * _SPACING ** np.arange(_LENGTHS), c1.dtype)
    # Along a stiff direction, the minimum of the quadratic part can lie below the usual lengths.
    lowest = unit_of(divide(c1, c2) * _ROOM)
    grid *= jnp.where(c2 > 0, jnp.minimum(lowest, 1), 1)
    values = grid * (c1 + grid * (c2 + grid * (c3 + grid * c4)))
    # Not a gather, which JAX cannot map over an explicit mesh axis.
    t = jnp.max(jnp.where((values == values.min()) & (values < 0), grid, 0))
    slope = c1 + t * (2 * c2 + t * (3 * c3 + t * 4 * c4))
    newton = t - divide(slope, 2 * c2 + t * (6 * c3 + t * 12 * c4))
    # Without the barrier XLA repeats this arithmetic for every entry that `t` multiplies.
    return lax.optimization_barrier(jnp.clip(newton, t / _SPACING, t * _SPACING))


def conjugate_descent(
    start: Fit,
    s: Array,
    problem: Problem,
    model: OffsetModel,
    mu: Array,
    stop: Stop,
    scaling: Scaling,
) -> Fit:
    """Polak-Ribière conjugate gradients, from factors that share the singular values `s` equally.

    The objective is a quartic along any line, so the line search is exact. The residual is updated
    and never formed again. Its rounding then acts as a fixed, tiny change of the data, and the
    gradient can fall far below what `b - A(x)` resolves under a large mean.
    """
    precondition_offsets = model.preconditioner(problem)
    # In the factors, the gradient of a faint component is faint too, however wrong it is.
    to_matrix = [divide(0.5, s)[None] * weights for weights in (scaling.left, scaling.right)]

    def unfinished(c: _Descent) -> Array:
        return (c.square > c.goal) & (c.steps <= stop.steps)

    def line_search(c: _Descent) -> _Descent:
        (left, right, _), (dl, dr, shift) = c.unknowns, c.direction
        linear = model.observe(problem, Product(dl, right), shift)
        linear += problem.apply(Product(left, dr))
        quadratic = lax.optimization_barrier(problem.apply(Product(dl, dr)))
        penalty = inner(c.direction, (mu * dl, mu * dr, model.ridge(shift)))
        t = _line_minimum(
            inner(c.gradient, c.direction),
            (inner(linear, linear) + penalty) / 2 - inner(c.residual, quadratic),
            inner(linear, quadratic),
            inner(quadratic, quadratic) / 2,
        )
        # In a batch, standing still costs less than `vmap`'s choice between two whole states.
        t = jnp.where(unfinished(c), t, 0)
        residual = c.residual - t * (linear + t * quadratic)
        return c._replace(unknowns=add_scaled(c.unknowns, t, c.direction), residual=residual)

    def new_direction(c: _Descent) -> _Descent:
        g = factored_gradient(problem, model, c.unknowns, c.residual, mu)
        z = *scaling.precondition(g[:2], c.unknowns[:2]), precondition_offsets(g[2])
        weighed = g[0] * to_matrix[0], g[1] * to_matrix[1], model.per_entry(g[2])
        g_dot_z, square = inner(g, z), inner(g, weighed)
        beta = jnp.maximum(divide(g_dot_z - inner(c.gradient, z), c.g_dot_z), 0)
        direction = add_scaled(scale(-1, z), beta, c.direction)
        goal = jnp.maximum(c.goal, jnp.where(c.steps == 0, stop.reduction**2 * square, 0))
        return _Descent(c.unknowns, c.residual, g, direction, g_dot_z, square, goal, c.steps + 1)

    residual = problem.b - model.observe(problem, start.x, start.offsets)
    unknowns = *start.x.factors(), start.offsets
    zeros, zero = zeros_like(unknowns), jnp.zeros_like(mu)
    # The first step has no direction to search along, so that the gradient is compiled once.
    goal = jnp.square(stop.gradient_norm)
    first = _Descent(unknowns, residual, zeros, zeros, zero, zero + jnp.inf, goal, jnp.int32(0))
    last = while_loop(
        lambda c: worst(unfinished(c)), lambda c: new_direction(line_search(c)), first
    )
    left, right, offsets = last.unknowns
    return Fit(Product(left, right), offsets, last.residual, jnp.sqrt(last.square))
