"""Bregman iteration (Ma, Goldfarb and Chen): solve by `fpc`, add the residual back, and repeat."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.checks import optional
from jaxsvt._base.lowrank import zero_unless
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress
from jaxsvt._base.tree import select
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.kkt import constrained
from jaxsvt._solvers.derivatives.penalised import determined
from jaxsvt._solvers.derivatives.recovery import fits_every_scale
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, check_problem, initial_state
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State, steppable
from jaxsvt._solvers.steps.continuation import least_penalty, overall
from jaxsvt._solvers.steps.fixed_point import FPCOptions, FPCState, advance, start
from jaxsvt._solvers.steps.precision import polished

_PENALTY = (
    1 / 16
)  # By default, as a fraction of the first stage's: large, so inner solves are quick.
_INNER_TOL = 0.1  # Of an inner solve, relative to the residual.
_CLEAR = 100  # The multiple of `least_penalty` at which a penalty still tells fits apart.


class BregmanState(FPCState):
    """The state of `fpc`, with the sum of the residuals added back so far and their number."""

    shift: Array
    rounds: Array

    @property
    def like_b(self) -> Array:
        return self.shift


def _start(problem: Problem, mu: Array | None, blank: State) -> BregmanState:
    final = jnp.zeros_like(blank.residual) if mu is None else mu
    # The penalty must follow the data. That of a warm start's residual could be lost in rounding.
    cold = blank.replace(x=zero_unless(jnp.array(False), blank.x))
    inner = start(problem, FPCOptions(final, None, None, None, True), cold)
    if mu is None:
        inner = inner.replace(mu_final=jnp.maximum(_PENALTY * inner.mu, inner.mu_final))
    warm = jnp.any(blank.x.factors()[0] != 0)
    inner = inner.replace(x=blank.x, mu=jnp.where(warm, inner.mu_final, inner.mu))
    return BregmanState(**vars(inner), shift=jnp.zeros_like(problem.b), rounds=jnp.int32(0))


def _resume(fresh: BregmanState, earlier: BregmanState, same: Array) -> BregmanState:
    # The shift is a multiplier for its own penalty, and any penalty gives the same answer.
    keep = earlier.mu_final > eps(fresh.mu.dtype) * fresh.scales.size
    return earlier.replace(
        momentum=select(same, earlier.momentum, fresh.momentum),
        mu=jnp.where(keep, earlier.mu, fresh.mu),
        mu_final=jnp.where(keep, earlier.mu_final, fresh.mu_final),
    )


@jit
def bregman_step(state: BregmanState, problem: Problem) -> BregmanState:
    """One `fpc_step` on the shifted data. When that solve is done, add its residual back.

    Args:
        state: From `bregman_init` or an earlier step.
        problem: The one that the state was made for.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.bregman_init(problem, mu=2.0)
        >>> while state.error > 1e-4:
        ...     state = jaxsvt.bregman_step(state, problem)
        >>> [round(float(s), 2) for s in state.x.s]
        [3.0, 1.0]
    """
    state = steppable(state, BregmanState, problem)
    problem = problem.shaped_like(state.like_b)
    scales = state.scales
    new, step, within = advance(state, problem.with_b(problem.b + state.shift))
    residual = problem.b - problem.apply(new.x)
    misfit = scales.norm(residual)
    # An inner solve need only be good beside the residual that is about to be added.
    solved = (within == 0) | (
        step.length <= _INNER_TOL * state.delta * jnp.sqrt(scales.mean) * misfit
    )
    done = solved & (state.mu <= state.mu_final) & (within < 1)
    # Under a tiny penalty, rounding hides whether a fit has the least norm among several.
    clear = state.mu_final > _CLEAR * least_penalty(scales)
    error = jnp.where(clear | determined(new.search.rank, scales, problem), within, 1)
    return new.replace(
        shift=jnp.where(done, state.shift + residual, state.shift),
        rounds=state.rounds + done.astype(jnp.int32),
        residual=scales.relative(misfit),
        error=lax.stop_gradient(jnp.maximum(scales.relative(misfit), overall(state, error))),
    )


def _derivative(
    answer: Answer, state: BregmanState, problem: Problem, _: Any, tol: Array
) -> Answer:
    return constrained(answer, state, problem, tol, y=state.shift, tau=state.mu)


_LOOP = Loop(bregman_step, patience=4)
_BREGMAN = Algorithm(_start, _LOOP, _resume, _derivative).confirming(fits_every_scale)


def _mu(problem: Problem, mu: ArrayLike | None) -> Array | None:
    check_problem(problem)
    return optional(mu, "mu", problem.dtype, positive=True)


def bregman_init(
    problem: Problem,
    *,
    mu: ArrayLike | None = None,
    max_rank: int | None = None,
    method: str = "auto",
) -> BregmanState:
    """The state before the first `bregman_step`. The arguments are those of `bregman`.

    Returns:
        A state with `x`, `residual`, `error` and `status`, and with the penalty `mu`, `mu_final`
        and `delta`. Change one with `state.replace(name=value)`.

    Examples:
        >>> import jaxsvt
        >>> problem = jaxsvt.masked([[3.0, 0.0], [0.0, 1.0]])
        >>> state = jaxsvt.bregman_init(problem, mu=2.0)
        >>> float(state.mu_final)
        2.0
    """
    return initial_state(_BREGMAN, problem, _mu(problem, mu), max_rank, method)


def bregman(
    problem: Problem,
    *,
    mu: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Minimise `‖X‖_*` subject to `A(X) = b`, to nearly full precision, by Bregman iteration.

    The keywords from `max_steps` on are those of `solve`. Steps count thresholdings, not rounds.

    Args:
        problem: From `masked`, `entries` or `linear`.
        mu: The penalty of the inner solves. It changes the speed, not the answer. By default it
            follows the data's scale.
        tol: Converged means feasible and optimal to this share. By default 3e-6 in float32 and
            3e-13 in float64.

    Returns:
        A `Solution`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> values = jnp.outer(jnp.arange(1.0, 6), jnp.arange(1.0, 6)).at[1, 2].set(jnp.nan)
        >>> round(float(jaxsvt.bregman(jaxsvt.masked(values)).x.at(1, 2)), 2)
        6.0
    """
    options = _mu(problem, mu)
    algorithm = _BREGMAN
    if tol is None:
        algorithm = polished(algorithm, problem)
        tol = 3e-13 if problem.real_dtype == jnp.float64 else 3e-6
    return run(
        algorithm,
        problem,
        options,
        tol=tol,
        max_steps=max_steps,
        max_rank=max_rank,
        init=init,
        grad=grad,
        progress=progress,
        method=method,
    )
