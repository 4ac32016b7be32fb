"""Derivatives of a penalised fit, or of a fit at a fixed rank, in the factors `X = L Rᴴ`.

Nothing here depends on the steps that found the solution, and nothing forms an m x n array that
the problem does not hold already.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import dagger, divide, eps, matmul, pseudorandom, sqrt
from jaxsvt._base.batching import in_chunks
from jaxsvt._base.implicit import implicit
from jaxsvt._base.lowrank import LowRank, Product, balanced
from jaxsvt._base.svd_derivative import Pair, carry_by_factors, gauge_fixing
from jaxsvt._base.tangents import known_as
from jaxsvt._base.tree import add_scaled, inner, scale
from jaxsvt._problems import Problem, Scales
from jaxsvt._problems.base import with_zero_weights
from jaxsvt._solvers.derivatives.hessian import Hessian
from jaxsvt._solvers.derivatives.krylov import shortest_solution
from jaxsvt._solvers.derivatives.tangent_space import TangentSpace, Unknowns
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.loss import Loss
from jaxsvt._solvers.engine.narrowing import on_few_columns
from jaxsvt._solvers.engine.offsets import NO_OFFSETS, OffsetModel
from jaxsvt._solvers.engine.state import State
from jaxsvt._threshold.subspace import decompose

_CLEAR = 300  # A penalty of so many eps of the data stands clear of their rounding.
# The search for a direction without curvature: its tolerance, what counts as none, and its steps.
_SEARCH_TOL, _SEARCH_FLAT, _SEARCH_STEPS = 1e-3, 1e-5, 1000
_LEAST_SPREAD = 1e-2  # The least that a matrix is taken to vary by, as a fraction of its mean.
_FAINT_WEIGHT = 0.05  # The weight of a single component's relative error.
_TINY = 1e-10  # Stands for the curvature of a loss that has none anywhere.


def factored_gradient(
    problem: Problem, model: OffsetModel, unknowns: Unknowns, residual: Array, mu: Array
) -> Unknowns:
    """The gradient of `½‖residual‖² + ½ mu (‖L‖² + ‖R‖²)`, and of the offsets' penalty."""
    (left, right, offsets), descent = unknowns, problem.adjoint(residual)
    in_offsets = model.gradient(problem, offsets, residual)
    return (
        mu * left - descent.dot(right),
        mu * right - descent.tdot(left),
        in_offsets,
    )


def gauge_penalty(factors: Pair, start: Pair, weights: Array | float = 1.0) -> Pair:
    """A term that vanishes at every solution, and resists the changes that leave `X` as it is.

    `weights` are for each pair of components.
    """
    (left, right), twist = factors, gauge_fixing(factors, start, weights)
    tilt = weights * (matmul(dagger(left), left) - matmul(dagger(right), right)) / 2
    return twist[0] + matmul(left, tilt), twist[1] - matmul(right, tilt)


def penalised(
    answer: Answer,
    state: State,
    problem: Problem,
    mu: Array,
    tol: Array,
    model: OffsetModel = NO_OFFSETS,
    residual: Array | None = None,
    loss: Loss | None = None,
    in_factors: bool = False,
) -> Answer:
    """Derivatives of a minimum of `mu‖X‖_* + ½‖A(X) - b‖²`; at `mu = 0`, of a fixed-rank fit.

    Give the `residual` if the solver knows it better than a subtraction from the data does.
    Under a `loss`, that is minus its slope. `in_factors` chooses `Hessian.invert_in_factors`.
    """
    x, scales, squares, root = answer.x, state.scales, lax.stop_gradient(problem), None
    if loss is not None:
        # The Hessian is that of a least-squares fit, weighted by the loss's curvature.
        local = lax.stop_gradient(loss).near(model.observe(squares, x, answer.offsets), squares)
        root = sqrt(local.curvature + eps(mu.dtype) * jnp.max(local.curvature, initial=_TINY))
        squares = squares.reweighed(root).with_b(root * local.seen)
        scales = squares.scales()
    unit = scales.unit
    mu, keep = mu * (1 / unit), jnp.sign(x.s)
    start = (*balanced(x, unit), scale(1 / unit, answer.offsets))

    def misfit(unknowns: Unknowns, problem: Problem = problem) -> Array:
        seen = model.observe(problem, Product(*unknowns[:2]), unknowns[2])
        if loss is None:
            return problem.b * (1 / unit) - seen
        return loss.residual(seen * unit, problem) * (1 / unit)

    def dormant_misfit(unknowns: Unknowns, others: Problem) -> Array:
        if loss is not None:  # It need not be defined at values that have no weight.
            defined = jnp.isfinite(lax.stop_gradient(misfit(start, others)))
            others = others.reweighed(defined.astype(mu.dtype))
        return misfit(unknowns, others)

    known = lax.stop_gradient(misfit(start)) if residual is None else residual * (1 / unit)
    # Dividing the factors' equations by `mu` changes no root. But a change of `mu` then acts as one
    # of the data does, through the residual, and so not on the weak directions that the gaps hide.
    clear = mu > _CLEAR * eps(mu.dtype) * scales.size / unit * scales.mean**0.5
    ratio = jnp.where(clear, divide(lax.stop_gradient(mu), mu), 1)
    level = jnp.where(clear, lax.stop_gradient(mu), mu)

    def equations(unknowns: Unknowns) -> Unknowns:
        left, right = (known_as(side, side * keep) for side in unknowns[:2])
        offsets = unknowns[2]
        at = left, right, offsets
        data, r = with_zero_weights(
            problem, known_as(known, misfit(at)), functools.partial(dormant_misfit, at)
        )
        gradient = factored_gradient(data, NO_OFFSETS, (left, right, None), ratio * r, level)
        held = add_scaled(gradient[:2], scales.mean / 2, gauge_penalty((left, right), start[:2]))
        return held[0], held[1], model.gradient(data, offsets, r)

    weighted = known if root is None else known / root
    hessian = lax.stop_gradient(
        Hessian(TangentSpace.at(x, unit), squares, model, weighted, mu, scales.mean)
    )

    def solve(_: Any, rhs: Unknowns) -> Unknowns:
        invert = in_chunks(Hessian.invert, problem.storage, Hessian.invert_narrowly)
        invert = Hessian.invert_in_factors if in_factors else invert
        return invert(hessian, rhs, 1 - state.search.nearest, tol)

    left, right, offsets = implicit(equations, start, solve)
    return Answer(carry_by_factors(x, (left, right), unit), scale(unit, offsets))


def newton_error(state: State, problem: Problem, mu: Array, tol: Array) -> Array:
    """An estimate of the relative error of `state.x`: the length of a Newton step from it.

    It is measured against the matrix less its mean, and a faint component against itself too.
    """
    unit, mean = state.scales.unit, state.scales.mean

    def estimate(x: LowRank) -> Array:
        left, right = balanced(x, unit)
        residual = (problem.b - problem.apply(x)) * (1 / unit)
        gradient = factored_gradient(problem, NO_OFFSETS, (left, right, None), residual, mu / unit)
        hessian = Hessian(TangentSpace.at(x, unit), problem, NO_OFFSETS, residual, mu / unit, mean)
        in_matrix, _ = hessian.space.from_gradient(gradient)
        step = hessian.change(in_matrix, 1 - state.search.nearest, tol)
        s = x.s / unit
        offset = jnp.abs(jnp.sum(left.sum(0) * jnp.conj(right.sum(0)))) / math.prod(x.shape) ** 0.5
        spread = sqrt(jnp.sum(jnp.square(s)) - (1 - _LEAST_SPREAD**2) * jnp.square(offset))
        faint = divide(jnp.abs(jnp.diagonal(step.core)), s).max()
        return jnp.maximum(divide(sqrt(inner(step, step)), spread), _FAINT_WEIGHT * faint)

    return on_few_columns(estimate, decompose(state.x, state.search.rank), tol)


def determined(rank: Array, scales: Scales, problem: Problem, used: Array | None = None) -> Array:
    """Whether there are enough observations to pin down a matrix of this rank on their own.

    `used` is the number of its rows and columns, by default all of them.
    """
    k = rank.astype(problem.real_dtype)
    enough = k * ((sum(problem.shape) if used is None else used) - k) <= scales.count
    return enough & (lax.stop_gradient(problem).fewest() >= k)


def isolated(x: LowRank, scales: Scales, problem: Problem) -> Array:
    """Whether no other matrix of this rank near `x` fits the data as well.

    Counting misses a component that hides among the gaps. So a solve with a random right-hand side
    also looks for a direction in which the misfit has no curvature.
    """
    problem, zero = lax.stop_gradient(problem), jnp.zeros_like(scales.mean)
    # A row or column with no observation is held at zero, and leaves the rest determined.
    rows, cols = (jnp.sign(side)[:, None] for side in problem.sampling_rates())
    counted = determined(x.rank, scales, problem, rows.sum() + cols.sum())
    space = TangentSpace.at(x.replace(s=jnp.where(counted, jnp.sign(x.s), 0)), zero + 1)
    left, right = jnp.split(pseudorandom(sum(x.shape), len(x.s), x.u.dtype), [x.shape[0]])
    rhs, _ = space.from_gradient((rows * left, cols * right, None))
    hessian = Hessian(space, problem, NO_OFFSETS, jnp.zeros_like(problem.b), zero, scales.mean)
    precondition = hessian.preconditioner()
    z, singular = shortest_solution(
        hessian, rhs, precondition, zero + _SEARCH_TOL, zero + _SEARCH_FLAT, _SEARCH_STEPS
    )
    return counted & ~singular & jnp.isfinite(z.core).all()
