"""Derivatives of the solvers that constrain `A(X)` instead of penalising its misfit."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, matmul, sqrt, unit_of
from jaxsvt._base.lowrank import LowRank, Product
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.constraints.cones import Cones, scale
from jaxsvt._solvers.constraints.kinds import Equal
from jaxsvt._solvers.derivatives.implicit import balanced, choose, isolated, penalised, spoil
from jaxsvt._solvers.derivatives.krylov import add_scaled, least_squares
from jaxsvt._threshold.derivative import carry_by_factors, implicit, mean_gram, untwist


def _stationary(
    x: LowRank, y: Any, tau: Array, rho: float, cones: Cones, scales: Scales, problem: Problem
) -> LowRank:
    """Derivatives of a minimum of `tau‖X‖_* + ½ rho ‖X‖²` under the constraints.

    The unknowns are the factors and the change of `y`, scaled so that each block of the
    Jacobian is of size one. The multipliers need not be unique, hence least squares.
    """
    unit = unit_of(x.s)
    start, keep = balanced(x, unit), (x.s > 0).astype(x.s.dtype)
    level = lax.stop_gradient(tau) + rho * x.s[0]
    level = jnp.where(level > 0, level, 1)
    reach = sqrt(scales.mean * divide(jnp.sum(x.s / unit), keep.sum()))
    reach = jnp.where(reach > 0, reach, 1)
    delta = level / unit / reach**2

    def equations(unknowns: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        left, right = factors = unknowns[0] * keep, unknowns[1] * keep
        dual = add_scaled(y, level / reach, unknowns[2])
        matrix = Product(left * unit, right)
        pull = cones.pull(dual, matrix, problem)
        core = rho * unit / level * mean_gram(factors) + tau / level * jnp.diag(keep)
        twist = untwist(factors, start)
        slack = cones.slack(matrix, problem.b - problem.apply(matrix), problem)
        _, direction = cones.ascend(dual, slack, delta)
        return (
            matmul(left, core) - pull.dot(right) / level + twist[0],
            matmul(right, core) - pull.tdot(left) / level + twist[1],
            scale(keep[0] / (unit * reach), direction),
        )

    root = (*start, jax.tree.map(jnp.zeros_like, y))
    left, right, _ = implicit(equations, root, least_squares, least_squares)
    return carry_by_factors(x, (left, right), unit)


def constrained(
    x: LowRank,
    y: Any,
    tau: Array,
    rho: float,
    cones: Cones,
    scales: Scales,
    problem: Problem,
    tol: Array,
) -> LowRank:
    """`_stationary`, unless equations alone pin the answer down.

    Then most changes of the data cannot be followed at this rank, and the derivative is that of
    the least-squares fit.
    """
    general = functools.partial(
        _stationary, y=y, tau=tau, rho=rho, cones=cones, scales=scales, problem=problem
    )
    fit = functools.partial(penalised, scales=scales, problem=problem, mu=0 * tol, tol=tol)
    # A component below the tolerance is on its way out, and would make the system near singular.
    faint = x.s <= jnp.minimum(tol, 1e-4) * x.s[0]
    clear = x.replace(s=jnp.where(faint, 0, x.s))
    if cones.is_equality:
        clear = choose(isolated(clear, scales, problem).astype(jnp.int32), [general, fit], clear)
    else:
        clear = general(clear)
    return clear.replace(s=clear.s + jnp.where(faint, x.s, 0))


def least_nuclear_norm(
    x: LowRank, y: Array, tau: Array, scales: Scales, problem: Problem, tol: Array
) -> LowRank:
    """Derivatives of `min tau‖X‖_*` subject to `A(X) = b`, whose multiplier is `y`."""
    cones = Cones((Equal(),), (jnp.ones_like(tau),), "svd")
    return constrained(x, y, tau, 0.0, cones, scales, problem, tol)


def fixed_rank_rule(x: LowRank, state: Any, problem: Problem, options: Any, tol: Array) -> LowRank:
    """Derivatives of the fit of this rank. If it is not unique they depend on the path: NaN."""
    fit = penalised(x, state.scales, problem, 0 * tol, tol)
    return spoil(fit, ~isolated(x, state.scales, problem), problem)
