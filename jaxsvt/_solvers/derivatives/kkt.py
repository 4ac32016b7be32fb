"""Derivatives of the solvers that constrain `A(X)` instead of penalising its misfit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, matmul, sqrt, unit_of
from jaxsvt._base.batching import worst
from jaxsvt._base.implicit import implicit
from jaxsvt._base.lowrank import LowRank, Product, balanced, zero_unless
from jaxsvt._base.svd_derivative import carry_by_factors, gauge_fixing, mean_gram
from jaxsvt._base.tree import add_scaled, scale, select
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.constraints.cones import Cones
from jaxsvt._solvers.constraints.kinds import Equal
from jaxsvt._solvers.derivatives.krylov import least_squares
from jaxsvt._solvers.derivatives.penalised import gauge_penalty, isolated, penalised
from jaxsvt._solvers.derivatives.recovery import faint_level, split_faint
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.state import State

# A component is faint below the error, taken to lie between `tol` and this fraction of it.
_POLISHED = 1 / 30


def _stationary(
    x: LowRank,
    y: Any,
    tau: Array,
    rho: float,
    cones: Cones,
    scales: Scales,
    problem: Problem,
    graded: bool,
) -> LowRank:
    """Derivatives of a minimum of `tau‖X‖_* + ½ rho ‖X‖²` under the constraints.

    The unknowns are the factors and the change of `y`, scaled so that each block of the
    Jacobian is of size one. The multipliers need not be unique, hence least squares.

    Equations on noisy data give a `graded` spectrum: they hold the few large components, and the
    norm's curvature holds the many small ones. Each component is then scaled for what holds it.
    """
    unit = unit_of(x.s)
    start, keep, s = balanced(x, unit), (x.s > 0).astype(x.s.dtype), x.s / unit
    level = lax.stop_gradient(tau) + rho * x.s[0]
    level = jnp.where(level > 0, level, 1)
    usual = divide(jnp.sum(s), keep.sum())
    if graded:
        usual = s[jnp.maximum(x.rank - 1, 0) // 2]
    reach = sqrt(scales.mean * usual)
    reach = jnp.where(reach > 0, reach, 1)
    delta = level / unit / reach**2
    each = keep * lax.rsqrt(1 + divide(s, usual)) if graded else keep
    pairs = divide(1 + divide(jnp.minimum(s, s[:, None]), usual), 2 * (s + s[:, None]))

    def equations(unknowns: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        left, right = factors = unknowns[0] * each, unknowns[1] * each
        dual = add_scaled(y, level / reach, unknowns[2])
        matrix = Product(left * unit, right)
        negative_gradient = cones.negative_gradient(dual, matrix, problem)
        core = rho * unit / level * mean_gram(factors) + tau / level * jnp.diag(keep)
        held = gauge_penalty(factors, start, pairs) if graded else gauge_fixing(factors, start)
        slack = cones.slack(matrix, problem.b - problem.apply(matrix), problem)
        _, direction = cones.ascend(dual, slack, delta)
        return (
            each * (matmul(left, core) - negative_gradient.dot(right) / level + held[0]),
            each * (matmul(right, core) - negative_gradient.tdot(left) / level + held[1]),
            scale(keep[0] / (unit * reach), direction),
        )

    root = (divide(start[0], each), divide(start[1], each), jax.tree.map(jnp.zeros_like, y))
    left, right, _ = implicit(equations, root, least_squares, least_squares)
    return carry_by_factors(x, (left * each, right * each), unit)


def _only_if(condition: Array, fn: Callable[[LowRank], LowRank], x: LowRank) -> LowRank:
    """`fn(x)` or `x`. In a batch, members that need no `fn` give it zero, which ends at once."""
    found = lax.cond(worst(condition), fn, lambda x: x, zero_unless(condition, x))
    return select(condition, found, x)


def constrained(
    answer: Answer,
    state: State,
    problem: Problem,
    tol: Array,
    *,
    y: Any,
    tau: Array,
    rho: float = 0.0,
    cones: Cones | None = None,
    exact: Problem | None = None,
) -> Answer:
    """Derivatives of a minimum of `tau‖X‖_* + ½ rho ‖X‖²`, by default subject to `A(X) = b`.

    If equations alone pin the answer down, most changes of the data cannot be followed at this
    rank. The derivative is then that of the least-squares fit. `exact` holds the equations, if only
    some of the observations are such.
    """
    x, bounds = answer.x, cones or Cones((Equal(),), (jnp.ones_like(tau),), "svd")

    if exact is None:
        exact = problem if bounds.is_equality else None
    else:
        state = state.replace(scales=lax.stop_gradient(exact.scales()))

    def general(x: LowRank) -> LowRank:
        graded = exact is not None and not rho
        return _stationary(x, y, tau, rho, bounds, state.scales, problem, graded)

    def fit(x: LowRank) -> LowRank:
        assert exact is not None
        return penalised(Answer(x), state, exact, 0 * tol, tol).x

    # A component below the error is on its way out, and would make the system near singular.
    error = jnp.clip(2 * state.error, _POLISHED * tol, tol)
    clear, faint = split_faint(
        x, faint_level(state, problem if bounds.is_equality else None, error)
    )
    if exact is not None:
        pinned = isolated(clear, state.scales, exact)
        clear = _only_if(pinned, fit, _only_if(~pinned, general, clear))
    else:
        clear = general(clear)
    return Answer(clear.replace(s=clear.s + faint))
