"""From a solver's call to its `Solution`: shared keywords, rooms, and the choice of derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.checks import concrete, parameter
from jaxsvt._base.loops import alike
from jaxsvt._base.lowrank import LowRank, combine, zero_unless
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress, reporting
from jaxsvt._base.tangents import nan_derivative
from jaxsvt._base.tree import all_finite
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.adjoint import Answer, attach
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, earlier_state, start
from jaxsvt._solvers.engine.effort import barely, once, threads_for
from jaxsvt._solvers.engine.legs import travel
from jaxsvt._solvers.engine.loop import Loop, Run, begin, check_limits, drive
from jaxsvt._solvers.engine.meshes import on_its_mesh
from jaxsvt._solvers.engine.rooms import plan, with_columns
from jaxsvt._solvers.engine.solution import Solution, Status
from jaxsvt._threshold.subspace import decompose


@functools.partial(jit, hasty=once)
def _screen(problem: Problem, options: Any, tol: Array) -> tuple[Array, Problem, Any]:
    """Flag bad input, and put harmless numbers in its place so that it spreads nowhere."""
    good = all_finite((problem, options, tol)) & (problem.scales().count > 0)

    def harmless(a: Array) -> Array:
        return jnp.where(jnp.isfinite(a), a, 1) if jnp.issubdtype(a.dtype, jnp.inexact) else a

    return ~good, jax.tree.map(harmless, problem), jax.tree.map(harmless, options)


@functools.partial(jit, hasty=barely, static_argnames=("algorithm", "implicit", "limits"))
def _finish(
    algorithm: Algorithm,
    implicit: bool,
    limits: tuple[int, ...],
    run: Run,
    given: Any,
    problem: Problem,
    options: Any,
    tol: Array,
) -> Solution:
    """`given` are the problem and the options before they were screened."""
    state, status = run.state, run.status
    bad = status == int(Status.BAD_INPUT)
    failed = bad | (status == int(Status.DIVERGED))
    if algorithm.trusted is not None:
        doubted = ~algorithm.trusted(*lax.stop_gradient((state, problem, tol)))
        status = jnp.where(doubted & (status == 0), int(algorithm.doubt), status)

    x = with_columns(decompose(state.x, state.search.rank), limits[-1])
    model, offsets = state.beside()
    answer = Answer(zero_unless(~bad, x), jax.tree.map(lambda a: jnp.where(bad, 0, a), offsets))
    if implicit:
        answer = attach(algorithm.derivative, limits, answer, state, problem, options, tol)
    x, offsets = nan_derivative(answer, failed, given)
    if implicit and isinstance(state.x, LowRank):
        state = state.replace(x=x)
    if offsets is not None:
        state, extra = state.replace(offsets=offsets), model.matrix(offsets)
        x = answer.x.replace(v=answer.x.v * (answer.x.s > 0).astype(x.s.dtype))
        whole = combine(1, model.matrix(answer.offsets), 1, x)
        x = nan_derivative(decompose(whole, x.rank + extra.left.shape[1]), failed, given)
    scales = problem.scales()
    residual = scales.relative(scales.norm(problem.b - problem.apply(x)))
    return Solution(x, run.steps, jnp.where(bad, jnp.nan, residual), status, state)


@on_its_mesh
def run(
    algorithm: Algorithm,
    problem: Problem,
    options: Any,
    *,
    tol: Any,
    max_steps: Any,
    max_rank: int | None,
    init: Init,
    grad: str | None,
    progress: Progress,
    method: str,
) -> Solution:
    """Solve. The keywords are those that all solvers share."""
    max_steps, bound, total = check_limits(grad, max_steps)
    unrolled = bound is not None
    tol = lax.stop_gradient(parameter(tol, "tol", problem.dtype))
    loop = Loop(algorithm.step, algorithm.patience, bound, algorithm.lingers, algorithm.rehearsals)
    problem, options, tol, max_steps, earlier = alike(
        (problem, options, tol, max_steps, earlier_state(init, problem))
    )

    bad, *clean = _screen(problem, options, tol)
    if concrete(bad):
        raise ValueError("`problem` must hold finite values and at least one observation.")
    inputs: Any = (*clean, earlier)
    working, settings, warm = inputs if unrolled else lax.stop_gradient(inputs)
    used: Any = np.int32(0) if warm is None else warm.search.used
    traced = any(concrete(a) is None for a in (bad, max_steps, used))
    rooms = plan(problem, max_rank, method, traced)
    if (known := concrete(used)) is not None:
        rooms = [room for room in rooms if room.limit >= known or room.last]

    room = rooms[-1 if known is None else 0]
    with threads_for(room, problem, traced):
        first = begin(start(algorithm, room, working, settings, warm), bad, max_steps, used)
        concrete(first.state.error)  # Wait for it.
    shortcut = algorithm.shortcut if warm is None else None
    with reporting(progress, total) as report:

        def leg(loop: Loop, run: Run) -> Run:
            with threads_for(run.state.search.room, problem, traced):
                return drive(loop, run, traced, report, working, tol, max_steps)

        current, limits = travel(leg, loop, shortcut, rooms, first, working, traced)
    given, (problem, options) = (problem, options), clean
    solution = _finish(algorithm, not unrolled, limits, current, given, problem, options, tol)
    return solution if current.state.search.room.last else solution.replace(_widest=rooms[-1])
