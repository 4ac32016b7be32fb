"""Undo the penalty's shrinkage: keep the singular vectors and refit the values."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, eps, real_product
from jaxsvt._base.loops import alike, while_loop
from jaxsvt._base.lowrank import LowRank, balanced
from jaxsvt._base.programs import jit
from jaxsvt._base.svd_derivative import carry_by_factors
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._base.tree import select
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.derivatives.krylov import Map, shortest_solution
from jaxsvt._solvers.engine.solution import Solution


def _resolve(x: LowRank, unit: Array) -> LowRank:
    return carry_by_factors(lax.stop_gradient(x), balanced(x, unit), unit, digits=0.75)


@differentiate_as(_resolve)
def _with_own_vectors(x: LowRank, unit: Array) -> LowRank:
    """`x`. The refit depends on each singular vector, so close values are told apart more finely.

    Turning the factors a second time also makes the vectors' second derivatives right.
    """
    return x


def debiased(solution: Solution, problem: Problem) -> Solution:
    x, residual = _refit(solution.x, solution.residual, solution.state.scales, problem)
    return solution.replace(x=x, residual=residual)


@jit
def _refit(
    given: LowRank, before: Array, scales: Scales, problem: Problem
) -> tuple[LowRank, Array]:
    """Minimise `‖A(U diag(s) Vᴴ) - b‖` over `s >= 0`, by an active-set method."""
    scales, problem = lax.stop_gradient(scales), alike(problem, given)
    x = _with_own_vectors(given, scales.unit)
    problem = problem.with_b(jnp.where(jnp.isfinite(problem.b), problem.b, 0))
    tol = jnp.asarray(eps(problem.dtype) ** 0.8, problem.real_dtype)
    kept = x.s > 0

    def correlate(x: LowRank, problem: Problem, y: Array) -> Array:
        return jnp.sum(real_product(x.u, problem.adjoint(y).dot(x.v)), axis=0)

    def fit(x: LowRank, problem: Problem, free: Array) -> Array:
        def normal(s: Array) -> Array:
            image = problem.apply(x.replace(s=jnp.where(free, s, 0)))
            return jnp.where(free, correlate(x, problem, image), s)

        def solve(matrix: Map, rhs: Array) -> Array:
            return shortest_solution(matrix, rhs, lambda s: s, tol, 0 * tol)[0]

        rhs = jnp.where(free, correlate(x, problem, problem.b), 0)
        return lax.custom_linear_solve(normal, rhs, solve, symmetric=True)

    fixed, data = lax.stop_gradient((x, problem))

    def exchange(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Murty's rule: swapping only the last offender cannot cycle.
        free, _, count = carry
        s = fit(fixed, data, free)
        slope = correlate(fixed, data, data.b - data.apply(fixed.replace(s=s)))
        wrong = jnp.where(
            free, s < 0, kept & (divide(slope, scales.size) > tol * scales.lipschitz**0.5)
        )
        last = jnp.max(jnp.where(wrong, jnp.arange(len(s)), -1))
        return free ^ (jnp.arange(len(s)) == last), wrong.any(), count + 1

    start = (kept, jnp.array(True), jnp.int32(0))
    free, _, _ = while_loop(lambda c: c[1] & (c[2] < 8 * len(kept)), exchange, start)
    s = jnp.maximum(fit(x, problem, free), 0)
    order = jnp.argsort(-s)
    x = LowRank(x.u[:, order], s[order], x.v[:, order])
    residual = scales.relative(scales.norm(problem.b - problem.apply(x)))
    # Bad input keeps its NaN derivative.
    return select(kept.any(), (x, residual), (given, before))
