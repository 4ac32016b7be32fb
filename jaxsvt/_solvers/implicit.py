"""Derivatives of a solution from its optimality conditions, written in the factors `X = L Rᵀ`.

Nothing here depends on the steps that found the solution, and nothing forms an m x n array that
the problem does not hold already.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._linalg import differentiate_as, divide, eps, matmul, nan_derivative, sqrt
from jaxsvt._lowrank import LowRank, Product
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.krylov import conjugate_gradients
from jaxsvt._solvers.rooms import with_columns
from jaxsvt._threshold.derivative import Pair, carry_by_factors, implicit, untwist

# (constant x, constant state, problem, options, tol) -> x, with derivatives in problem and options
Rule = Callable[[LowRank, Any, Problem, Any, Array], LowRank]


def balanced(x: LowRank, unit: Array) -> Pair:
    """Factors of `x / unit` that share its singular values equally."""
    root = sqrt(x.s / unit)
    return x.u * root, x.v * root


def inverse_diagonal(problem: Problem, s: Array, mu: Array) -> Pair:
    """A preconditioner for the factored objective: right on average, however uneven the rows."""
    rows, cols = problem._coverage()
    keep = (s > 0).astype(s.dtype)
    return divide(keep, rows[:, None] * s + mu), divide(keep, cols[:, None] * s + mu)


def factored_gradient(problem: Problem, factors: Pair, residual: Array, mu: Array) -> Pair:
    """The gradient of `½‖b - A(L Rᵀ)‖² + ½ mu (‖L‖² + ‖R‖²)`."""
    left, right = factors
    pull = problem.adjoint(residual)
    return mu * left - pull.dot(right), mu * right - pull.tdot(left)


def penalised(x: LowRank, scales: Scales, problem: Problem, mu: Array, tol: Array) -> LowRank:
    """Derivatives of a minimum of `mu‖X‖_* + ½‖A(X) - b‖²`; with `mu = 0`, of a fit of fixed rank."""
    unit = scales.unit
    start, keep = balanced(x, unit), (x.s > 0).astype(x.s.dtype)
    b, mu = problem.b * (1 / unit), mu * (1 / unit)

    def equations(factors: Pair) -> Pair:
        left, right = factors = (factors[0] * keep, factors[1] * keep)
        residual = b - problem.apply(Product(left, right))
        gradient = factored_gradient(problem, factors, residual, mu)
        # Both terms vanish at every solution. They stiffen the directions that leave X unchanged.
        twist = untwist(factors, start)
        tilt = (matmul(left.T, left) - matmul(right.T, right)) / 2
        return (
            gradient[0] + scales.mean / 2 * (twist[0] + matmul(left, tilt)),
            gradient[1] + scales.mean / 2 * (twist[1] - matmul(right, tilt)),
        )

    weights = lax.stop_gradient(inverse_diagonal(problem, x.s / unit, mu))
    tol = jnp.clip(tol, 100 * eps(tol.dtype), eps(tol.dtype) ** 0.55)
    solve = functools.partial(conjugate_gradients, weights=weights, tol=tol)
    return carry_by_factors(x, implicit(equations, start, solve), unit)


def determined(rank: Array, scales: Scales, problem: Problem) -> Array:
    """Whether there are enough observations to pin down a matrix of this rank on their own."""
    k = rank.astype(problem.dtype)
    enough = k * (sum(problem.shape) - k) <= scales.count
    return enough & (lax.stop_gradient(problem)._fewest() >= k)


def choose(index: Array, rules: list[Callable[[LowRank], LowRank]], x: LowRank) -> LowRank:
    """`lax.switch`. Under `vmap` every branch runs, so those not chosen get nothing to solve."""

    def branch(i: int) -> Callable[[], LowRank]:
        return lambda: rules[i](x.replace(s=jnp.where(index == i, x.s, 0)))

    return lax.switch(index, [branch(i) for i in range(len(rules))])


def attach(rule: Rule, limits: tuple[int, ...], x: LowRank, *inputs: Any) -> LowRank:
    """Give `x` the derivatives of `rule`, computed in the narrowest room that holds its rank."""

    def smooth(x: LowRank, state: Any, problem: Problem, options: Any, tol: Array) -> LowRank:
        x, state, tol = lax.stop_gradient((x, state, tol))

        def within(limit: int, x: LowRank) -> LowRank:
            narrow = rule(with_columns(x, limit), state, problem, options, tol)
            return jax.tree.map(lambda a, b: jnp.concatenate([b, a[..., limit:]], -1), x, narrow)

        index = jnp.sum(x.rank > jnp.array(limits[:-1], jnp.int32), dtype=jnp.int32)
        return choose(index, [functools.partial(within, limit) for limit in limits], x)

    return differentiate_as(smooth)(lambda x, *_: x)(x, *inputs)


def spoil(x: LowRank, failed: Array, inputs: Any) -> LowRank:
    """`x`, but if `failed` its derivative in `inputs` is NaN."""
    return x.replace(s=nan_derivative(x.s, failed, inputs))
