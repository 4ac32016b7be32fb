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

from jaxsvt._base.arithmetic import divide, eps, matmul, pseudorandom, sqrt
from jaxsvt._base.lowrank import LowRank, Product
from jaxsvt._base.tangents import differentiate_as, nan_derivative
from jaxsvt._base.tree import select
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.derivatives.krylov import conjugate_gradients, inner
from jaxsvt._solvers.engine.batching import in_chunks, worst
from jaxsvt._solvers.engine.rooms import with_columns
from jaxsvt._threshold.derivative import Pair, carry_by_factors, implicit, untwist

# (constant x, constant state, problem, options, tol) -> x, with derivatives in problem and options
Rule = Callable[[LowRank, Any, Problem, Any, Array], LowRank]
_NARROW = 8


def balanced(x: LowRank, unit: Array) -> Pair:
    """Factors of `x / unit` that share its singular values equally."""
    root = sqrt(x.s / unit)
    return x.u * root, x.v * root


def inverse_diagonal(problem: Problem, s: Array, mu: Array) -> Pair:
    """A preconditioner for the factored objective: right on average, however uneven the rows."""
    rows, cols = problem.coverage()
    keep = (s > 0).astype(s.dtype)
    return divide(keep, rows[:, None] * s + mu), divide(keep, cols[:, None] * s + mu)


def factored_gradient(problem: Problem, factors: Pair, residual: Array, mu: Array) -> Pair:
    """The gradient of `½‖b - A(L Rᵀ)‖² + ½ mu (‖L‖² + ‖R‖²)`."""
    left, right = factors
    pull = problem.adjoint(residual)
    return mu * left - pull.dot(right), mu * right - pull.tdot(left)


def _optimality(
    x: LowRank, scales: Scales, problem: Problem, b: Array, mu: Array
) -> Callable[[Pair], Pair]:
    """The equations that the balanced factors of `x` solve. `b` and `mu` are in the same unit."""
    start, keep = balanced(x, scales.unit), (x.s > 0).astype(x.s.dtype)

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

    return equations


def penalised(x: LowRank, scales: Scales, problem: Problem, mu: Array, tol: Array) -> LowRank:
    """Derivatives of a minimum of `mu‖X‖_* + ½‖A(X) - b‖²`; at `mu = 0`, of a fixed-rank fit."""
    unit = scales.unit
    b, mu = problem.b * (1 / unit), mu * (1 / unit)
    weights = lax.stop_gradient(inverse_diagonal(problem, x.s / unit, mu))
    tol = jnp.clip(tol, 100 * eps(tol.dtype), eps(tol.dtype) ** 0.55)

    def solve(hessian: Callable[[Pair], Pair], rhs: Pair) -> Pair:
        # Chunks of a batch need every array as an argument, also those that `hessian` closes over.
        traced = jax.make_jaxpr(hessian)(rhs)

        def run(constants: list[Array], *rest: Any) -> Pair:
            def product(d: Pair) -> tuple[Array, ...]:
                return tuple(jax.core.eval_jaxpr(traced.jaxpr, constants, *d))

            return conjugate_gradients(product, *rest)

        return in_chunks(run, problem.storage)(traced.consts, rhs, weights, tol)

    factors = implicit(_optimality(x, scales, problem, b, mu), balanced(x, unit), solve)
    return carry_by_factors(x, factors, unit)


def determined(rank: Array, scales: Scales, problem: Problem) -> Array:
    """Whether there are enough observations to pin down a matrix of this rank on their own."""
    k = rank.astype(problem.dtype)
    enough = k * (sum(problem.shape) - k) <= scales.count
    return enough & (lax.stop_gradient(problem).fewest() >= k)


def isolated(x: LowRank, scales: Scales, problem: Problem) -> Array:
    """Whether no other matrix of this rank near `x` fits the data as well.

    Counting misses a component that hides among the gaps. So one step of inverse iteration also
    looks for a direction in which the misfit has no curvature.
    """
    problem, zero = lax.stop_gradient(problem), jnp.zeros_like(scales.mean)
    counted = determined(x.rank, scales, problem)
    start = balanced(x, scales.unit)
    equations = _optimality(x, scales, problem, problem.apply(Product(*start)), zero)
    weights = inverse_diagonal(problem, jnp.where(counted, x.s / scales.unit, 0), zero)
    m, n = problem.shape
    draws = jnp.split(pseudorandom(m + n, len(x.s), x.s.dtype), [m])
    rhs = tuple(divide(a, sqrt(w)) for a, w in zip(draws, weights, strict=True))
    hessian = jax.linearize(equations, start)[1]
    z = conjugate_gradients(hessian, rhs, weights, zero + 1e-4, max_steps=1000)
    return counted & (inner(z, rhs) >= 1e-5 * inner(z, jax.tree.map(divide, z, weights)))


def choose(index: Array, rules: list[Callable[[LowRank], LowRank]], x: LowRank) -> LowRank:
    """`rules[index](x)`. Under `vmap`, a rule runs if any member chose it, and the others get
    nothing to solve. Reverse mode cannot pass through a `lax.switch` on a batched index.
    """
    if len(rules) == 1:
        return rules[0](x)
    out = x
    for i, rule in enumerate(rules):
        own = x.replace(s=jnp.where(index == i, x.s, 0))
        out = select(index == i, lax.cond(worst(index == i), rule, lambda a: a, own), out)
    return out


def attach(rule: Rule, limits: tuple[int, ...], x: LowRank, *inputs: Any) -> LowRank:
    """Give `x` the derivatives of `rule`, computed in the narrowest room that holds its rank."""

    def smooth(x: LowRank, state: Any, problem: Problem, options: Any, tol: Array) -> LowRank:
        x, state, tol = lax.stop_gradient((x, state, tol))

        def within(limit: int, x: LowRank) -> LowRank:
            narrow = rule(with_columns(x, limit), state, problem, options, tol)
            return jax.tree.map(lambda a, b: jnp.concatenate([b, a[..., limit:]], -1), x, narrow)

        # A small matrix has room for every component, and most of that room is usually empty.
        roomy = state.search.room.exact and len(limits) == 1 and limits[0] > 2 * _NARROW
        widths = (_NARROW, *limits) if roomy else limits
        index = jnp.sum(x.rank > jnp.array(widths[:-1], jnp.int32), dtype=jnp.int32)
        return choose(index, [functools.partial(within, width) for width in widths], x)

    return differentiate_as(smooth)(lambda x, *_: x)(x, *inputs)


def spoil(x: LowRank, failed: Array, inputs: Any) -> LowRank:
    """`x`, but if `failed` its derivative in `inputs` is NaN."""
    return x.replace(s=nan_derivative(x.s, failed, inputs))
