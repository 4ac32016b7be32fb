"""`solve`: the nuclear-norm fit by the fastest route.

A step has two halves. Conjugate gradients on the factors do most of the work, at a fixed rank and
with no decomposition. One proximal step then adds and drops components. Only the convex minimum is
a fixed point of that second half, so it is also the certificate.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.checks import parameter
from jaxsvt._base.lowrank import LowRank, Product
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.batching import worst
from jaxsvt._solvers.engine.driver import Algorithm, Init, Progress, check_problem, run
from jaxsvt._solvers.engine.meshes import while_loop
from jaxsvt._solvers.engine.rooms import with_columns
from jaxsvt._solvers.engine.solution import Solution, State
from jaxsvt._solvers.methods.fpc import default_tol, fpc
from jaxsvt._solvers.steps.continuation import (
    Penalised,
    first_stage,
    judge,
    next_stage,
    penalised_rule,
    resume_stage,
)
from jaxsvt._solvers.steps.factored import refine
from jaxsvt._solvers.steps.proximal import Step, first_step_size, proximal_step

_POWER_STEPS = 30
_NARROW = 8


class SolveState(Penalised):
    x: LowRank
    tol: Array
    fresh: Array  # The penalty has just fallen.


class _Options(NamedTuple):
    mu: Array
    tol: Array


def _start(problem: Problem, options: _Options, blank: State) -> SolveState:
    fields = first_stage(
        problem, blank, options.mu, first_step_size(problem, blank.scales), 0.25, steps=3
    )
    return SolveState(**fields, tol=options.tol, fresh=jnp.array(True))


def _resume(fresh: SolveState, earlier: SolveState) -> SolveState:
    return resume_stage(fresh, earlier).replace(tol=fresh.tol)


def _is_roomy(state: SolveState) -> bool:
    """A small matrix has room for every component, and most of that room is usually empty."""
    return state.search.room.exact and state.search.room.limit >= 2 * _NARROW


def _descend(state: SolveState, problem: Problem) -> tuple[Product, Array]:
    """The first half of a step: the factors after conjugate gradients, and their residual."""
    scales, x = state.scales, state.x
    size = scales.norm(x.s)
    scale = jnp.minimum(divide(state.mu, scales.mean) * jnp.sqrt(x.rank.astype(size.dtype)), size)
    share = jnp.where(state.mu <= state.mu_final, 0.3 * state.tol, 0.03)
    goal = jnp.maximum(share * scale, 2 * eps(size.dtype) * size)
    # While components are still arriving, a rough descent is enough.
    gain = jnp.where(state.fresh, 1e-2, 1e-3).astype(size.dtype)

    def within(columns: int) -> tuple[Product, Array]:
        narrow = with_columns(x, columns)
        z, residual = refine(problem, scales.unit, narrow, state.mu, goal, gain, 40)
        return with_columns(z, len(x.s)), residual

    if not _is_roomy(state):
        return within(len(x.s))
    return lax.cond(worst(x.rank) > _NARROW, lambda: within(len(x.s)), lambda: within(_NARROW))


def _step(state: SolveState, problem: Problem) -> SolveState:
    # Only a batch steps a member that is done, and drops the result. An SVD of zero is quick.
    busy = (~(state.error < state.tol)).astype(state.delta.dtype)
    state = state.replace(x=state.x.replace(s=busy * state.x.s), delta=busy * state.delta)
    scales, rank, room = state.scales, state.x.rank, state.search.room
    z, residual = _descend(state, problem)
    safe, most = divide(1, scales.peak), None
    if _is_roomy(state):
        # Many components at once are mostly sampling error, and would make the descent wide.
        most = jnp.where(rank == 0, _NARROW // 2, jnp.where(rank < _NARROW, _NARROW, room.width))
        most = most.astype(rank.dtype)

    def attempt(carry: tuple[Step, Array, Array, Array]) -> tuple[Step, Array, Array, Array]:
        before, delta, count, _ = carry
        threshold = delta * state.mu
        step = proximal_step(
            problem, scales, z, residual, delta, threshold, before.search, most=most
        )
        again = strained = (step.strain > 1.8) & (delta > safe) & (rank > 0)
        if not room.exact:
            # After q power steps a singular value can still exceed its estimate by n^(1/4q).
            margin = jnp.exp(math.log(max(problem.shape)) / (4 * (count + 1)))
            passes = judge(state.replace(delta=delta), step, problem)[1] < state.tol
            again |= passes & (step.search.nearest * margin > 1) & (count < _POWER_STEPS)
        delta = jnp.where(strained, jnp.maximum(delta / jnp.maximum(step.strain, 2), safe), delta)
        return step, delta, count + 1, again

    zero = jnp.zeros_like(safe)
    start = (Step(state.x, state.search, residual, zero, zero), state.delta, zero, jnp.array(True))
    step, delta, _, _ = while_loop(lambda carry: carry[3], attempt, start)
    within, error = judge(state.replace(delta=delta), step, problem)
    if most is not None:
        held_back = (step.search.rank == most) & (step.search.nearest > 1)
        error = jnp.where(held_back, jnp.maximum(error, 1), error)
    mu = next_stage(state, step, (within < 0.3) | (rank == 0) & room.exact, 1 / 8)
    return state.replace(
        x=step.x,
        search=step.search,
        residual=scales.relative(scales.norm(step.residual)),
        error=error,
        mu=mu,
        delta=jnp.where(step.strain < 0.5, jnp.minimum(1.5 * delta, divide(1, scales.mean)), delta),
        fresh=mu < state.mu,
    )


_SOLVE = Algorithm(_start, _step, _resume, penalised_rule, patience=2)


def solve(
    problem: Problem,
    mu: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    max_steps: int = 1000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Minimise `mu‖X‖_* + ½‖A(X) - b‖²`.

    Works under `jit`, `vmap`, `grad` and `jvp`. The keywords are shared by all solvers.

    Args:
        problem: From `masked`, `entries` or `linear`.
        mu: The penalty, in the data's units. From `‖A*(b)‖₂` upwards the answer is zero.
        tol: Converged means that the optimality conditions hold to this share of `mu`, or to
            rounding error. By default 1e-4 in float32 and 1e-8 in float64. Zero runs every step.
        max_steps: The most steps to take.
        max_rank: The most components to keep. By default the rank is found.
        init: An earlier solution or state, to warm-start from or to resume.
        grad: `"implicit"`, the default, differentiates the optimality conditions. `"unrolled"`
            differentiates the steps, which here are those of `fpc`.
        progress: True for a progress bar, or a function of `(step, error)`.
        method: How to threshold; `"newton"` takes no SVD in the loop, and here runs `fpc`.

    Example:
        >>> import jax.numpy as jnp, jaxsvt
        >>> values = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 5)).at[1, 2].set(jnp.nan)
        >>> solution = jaxsvt.solve(jaxsvt.masked(values), 0.01)
        >>> bool(solution.converged), round(float(solution.x.at(1, 2)), 1)
        (True, 6.0)
    """
    check_problem(problem)
    tol = default_tol(problem) if tol is None else tol
    if grad == "unrolled" or method == "newton":
        shared: dict[str, Any] = dict(max_rank=max_rank, init=init, grad=grad, progress=progress)
        return fpc(problem, mu, tol=tol, max_steps=max_steps, method=method, **shared)
    options = _Options(parameter(mu, "mu", problem.dtype), parameter(tol, "tol", problem.dtype))
    return run(_SOLVE, problem, options, tol, max_steps, max_rank, init, grad, progress, method)
