"""The duality gap: a bound on how far an answer is from the minimum, checked from outside."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsvt._base.arithmetic import clipped, divide, squared
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.operands import Operand
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import inner, scale
from jaxsvt._problems import Problem
from jaxsvt._solvers.constraints.cones import length
from jaxsvt._solvers.engine.algorithm import check_problem
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.methods.alm import ALMState
from jaxsvt._solvers.methods.bregman import BregmanState
from jaxsvt._solvers.methods.rpca import RPCAState
from jaxsvt._solvers.steps.ascent import SVTState
from jaxsvt._solvers.steps.continuation import Penalised
from jaxsvt._solvers.steps.fixed_point import FPCState
from jaxsvt._solvers.steps.newton import NewtonState
from jaxsvt._solvers.steps.solve_state import SolveState
from jaxsvt._threshold import Search, probe, shrink
from jaxsvt._threshold.subspace import decompose

_POWER_STEPS = 40


class Certificate(NamedTuple):
    """Attributes:
    primal: The objective at the answer.
    dual: A lower bound on the minimum.
    gap: `primal - dual`. It is negative only as far as the answer breaks its constraints.
    violation: By how much it breaks them, as a share of `‖b‖`.
    """

    primal: Array
    dual: Array
    gap: Array
    violation: Array


def _top(y: Operand, search: Search) -> Array:
    # The check must not share a blind spot with the solver's subspace.
    return probe(y, search.stirred(), _POWER_STEPS)[0]


def _of_svt(x: LowRank, state: SVTState, residual: Array, problem: Problem) -> tuple[Array, ...]:
    cones, one = state.cones, jnp.ones_like(state.tau)
    slack = cones.slack(x, residual, problem)
    zero = optax.tree.zeros_like(slack)
    # Momentum can leave the cone. The projection of a step of size zero returns to it.
    y, _ = cones.ascend(state.y, zero, 0 * one)
    negative_gradient = cones.negative_gradient(y, x, problem)
    _, search = probe(negative_gradient, state.search.stirred(), _POWER_STEPS)
    least = jnp.sum(squared(shrink(negative_gradient, state.tau, search)[0].factors()[0])) / 2
    overlap = inner(x.u * x.s, negative_gradient.dot(x.v))
    dual = optax.tree.vdot(y, slack).real - cones.cost(y) + overlap - least
    primal = state.tau * x.s.sum() + jnp.sum(jnp.square(x.s)) / 2
    return primal, dual, length(cones.ascend(zero, slack, one)[0], state.scales)


def _of_penalised(
    x: LowRank, state: Penalised, residual: Array, problem: Problem
) -> tuple[Array, ...]:
    mu, (model, offsets) = state.mu_final, state.beside()
    share = divide(mu, jnp.maximum(_top(problem.adjoint(residual), state.search), mu))
    y, ridge, violation = share * residual, 0 * mu, 0 * mu
    if offsets is not None:
        slope = scale(1 / state.scales.unit, model.gradient(problem, offsets, residual))
        violation = state.scales.unit * jnp.sqrt(inner(slope, model.per_entry(slope)))
        x, ridge = decompose(state.x, state.search.rank), inner(offsets, model.ridge(offsets)) / 2
    primal = mu * x.s.sum() + jnp.sum(squared(residual)) / 2 + ridge
    # This is a bound only if the offsets are the best for this `x`. `violation` says how near.
    dual = inner(y, model.without(offsets, problem).b - y / 2) + (2 - share) * share * ridge
    return primal, dual, violation


@jit
def _certify(x: LowRank, state: State, problem: Problem) -> Certificate:
    problem = problem.shaped_like(state.like_b)
    residual = problem.b - problem.apply(x)
    if isinstance(state, NewtonState):
        raise ValueError("`solution` has no known dual: that needs the conjugate of its `loss`.")
    if isinstance(state, SVTState):
        primal, dual, violation = _of_svt(x, state, residual, problem)
    elif isinstance(state, RPCAState):
        y = clipped(divide(state.y, problem.root_weights()), state.lam)
        primal, violation = x.s.sum() + state.lam * jnp.abs(residual).sum(), 0 * state.lam
        dual = inner(problem.b, y) / jnp.maximum(_top(problem.adjoint(y), state.search), 1)
    elif isinstance(state, ALMState | BregmanState):
        y = state.y if isinstance(state, ALMState) else state.shift
        primal, violation = x.s.sum(), state.scales.norm(residual)
        dual = divide(inner(problem.b, y), _top(problem.adjoint(y), state.search))
    elif isinstance(state, SolveState | FPCState):
        primal, dual, violation = _of_penalised(x, state, residual, problem)
    else:
        raise ValueError(
            "`solution` has no dual: its method, like `asvt` and `fpca`, is not convex."
        )
    return Certificate(primal, dual, primal - dual, state.scales.relative(violation))


def duality_gap(solution: Solution, problem: Problem) -> Certificate:
    """Certify a solution of `solve`, `fpc`, `svt`, `bregman`, `alm` or `rpca`.

    On matrices above 64 x 64 the spectrum behind the bound comes from 40 block power steps. With
    offsets the bound holds once they are fitted, and `violation` is the gradient left in them.

    Args:
        solution: A solver's result.
        problem: The one that it solved.

    Returns:
        A named tuple of scalars: `primal`, the objective; `dual`, a lower bound on its minimum;
        their difference `gap`; and `violation`, the constraints' excess as a share of `‖b‖`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> problem = jaxsvt.masked(jnp.diag(jnp.array([3.0, 1.0])))
        >>> certificate = jaxsvt.duality_gap(jaxsvt.solve(problem, 2.0), problem)
        >>> round(float(certificate.primal), 3), bool(abs(certificate.gap) < 1e-3)
        (4.5, True)
    """
    check_problem(problem)
    if not isinstance(solution, Solution) or solution.x.shape != problem.shape:
        raise ValueError("`solution` must be a solver's result for this `problem`.")
    return _certify(*lax.stop_gradient((solution.x, solution.state, problem)))
