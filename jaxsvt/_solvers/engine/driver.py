"""From a solver's call to its `Solution`: shared keywords, rank capacities, and derivatives."""

import functools
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base import blas
from jaxsvt._base.checks import concrete, parameter
from jaxsvt._base.loops import alike, on_mesh_of
from jaxsvt._base.lowrank import LowRank, with_columns, zero_unless
from jaxsvt._base.optimisation import SMALL_ONCE
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress, Report, reporting
from jaxsvt._base.tangents import nan_derivative
from jaxsvt._base.tree import all_finite, select
from jaxsvt._problems import Problem, Scales
from jaxsvt._problems.linear import Linear
from jaxsvt._solvers.engine.adjoint import Answer, attach
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, earlier_state, start
from jaxsvt._solvers.engine.capacity import growing, last_capacity
from jaxsvt._solvers.engine.loop import (
    GROWING,
    RUNNING,
    Loop,
    Run,
    check_limits,
    drive,
    enter,
    first_run,
)
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.status import Status
from jaxsvt._threshold.subspace import Capacity, decompose

_ONE_THREAD = 512  # Up to this width, a decomposition gains less from threads than products lose.
_NEAR = 1e-2  # The error above which the optimality conditions say nothing of the derivative.
# How an answer is differentiated. A warm start converges in too few steps for their derivative to
# converge too. But the result is then the fixed point, whose derivative is the implicit one.
_Rule = Literal["implicit", "unrolled", "implicit if converged"]


class _Inputs(NamedTuple):
    problem: Problem
    options: Any  # The method's own parameters.
    tol: Array
    max_steps: Array


def _finite(tree: Any) -> Any:
    """With harmless numbers in place of bad ones, so that those spread nowhere."""

    def one(a: Array) -> Array:
        return jnp.where(jnp.isfinite(a), a, 1) if jnp.issubdtype(a.dtype, jnp.inexact) else a

    return jax.tree.map(one, tree)


@functools.partial(jit, quick_up_to=SMALL_ONCE)
def _screen(given: _Inputs) -> tuple[Array, _Inputs, Scales]:
    """Whether the input is bad, a finite version of it, and the scales of that."""
    clean = given._replace(problem=_finite(given.problem), options=_finite(given.options))
    scales = clean.problem.scales()
    return ~(all_finite(given) & (scales.count > 0)), clean, scales


@functools.partial(jit, quick_up_to=SMALL_ONCE, static_argnames=("algorithm", "loop", "capacity"))
def _begin(
    algorithm: Algorithm,
    loop: Loop,
    capacity: Capacity,
    inputs: _Inputs,
    scales: Scales,
    earlier: Any,
    bad: Array,
) -> Run:
    state = start(algorithm, capacity, inputs.problem, inputs.options, scales, earlier)
    used = jnp.int32(0) if earlier is None else earlier.search.used
    state = state.replace(search=state.search.replace(used=used))
    return first_run(loop, state, bad, inputs.max_steps)


def _threads(capacity: Capacity, traced: bool) -> AbstractContextManager[None]:
    """A context for work at this capacity, which has to be finished inside it."""
    wanted = not traced and capacity.width <= _ONE_THREAD and jax.default_backend() == "cpu"
    return blas.one_thread(wanted)


def _grow(
    loop: Loop,
    capacities: list[Capacity],
    first: Run,
    inputs: _Inputs,
    traced: bool,
    report: Report | None,
) -> Run:
    """Run the loop at one capacity after another. Outside a trace, stop at one that suffices."""

    def status(run: Run) -> Any:
        """None if it is not known, as under a trace."""
        return None if traced else concrete(run.status)

    run: Any = None
    for capacity in capacities:
        run = enter(loop, capacity, first, run)
        if status(run) in (None, RUNNING):
            with _threads(capacity, traced):
                run = drive(loop, run, traced, report, inputs.problem, inputs.tol, inputs.max_steps)
        if status(run) not in (None, GROWING):
            break
    return run


@functools.partial(jit, quick_up_to=SMALL_ONCE, static_argnames=("algorithm", "rule", "limits"))
def _finish(
    algorithm: Algorithm,
    rule: _Rule,
    limits: tuple[int, ...],
    run: Run,
    given: _Inputs,
    clean: _Inputs,
) -> Solution:
    """`limits` are the widths at which an implicit derivative is compiled."""
    state, status, (problem, options, tol, _) = run.state, run.status, clean
    fixed = lax.stop_gradient((state, problem, tol))
    near = state.error < _NEAR
    if algorithm.trusted is not None:
        trusted = algorithm.trusted(*fixed)
        status = jnp.where(~trusted & (status == 0), int(algorithm.doubt), status)
        near &= trusted | (algorithm.doubt == Status.FITTED)
    if algorithm.loop.confirm is not None:
        near &= algorithm.loop.confirm(*fixed)
    bad = status == int(Status.BAD_INPUT)
    failed = bad | (status == int(Status.DIVERGED)) | (status == int(Status.PRECISION_LIMIT))

    x = with_columns(decompose(state.x, state.search.rank), state.search.capacity.limit)
    model, offsets = state.beside()
    answer = Answer(zero_unless(~bad, x), jax.tree.map(lambda a: jnp.where(bad, 0, a), offsets))
    if rule == "implicit":
        failed |= (status == int(Status.MAX_STEPS)) & ~near
        answer = attach(algorithm.derivative, limits, answer, state, problem, options, tol)
    elif rule == "implicit if converged":
        converged = status == int(Status.CONVERGED)
        limit = answer._replace(x=zero_unless(converged, answer.x))
        limit = attach(algorithm.derivative, limits, limit, state, problem, options, tol)
        answer = select(converged, limit, answer)
    inputs = given.problem, given.options
    x, offsets = nan_derivative(answer, failed, inputs)
    if rule == "implicit" and isinstance(state.x, LowRank):
        state = state.replace(x=x)
    if answer.offsets is not None:
        state = state.replace(offsets=offsets)
        x = nan_derivative(model.total(answer.x, answer.offsets), failed, inputs)
    residual = problem.relative_residual(x, lax.stop_gradient(state.scales.unit))
    return Solution(x, run.steps, jnp.where(bad, jnp.nan, residual), status, state)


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
    with on_mesh_of(problem.b):
        max_steps, unrolled_steps, bar_total = check_limits(grad, max_steps)
        tol = lax.stop_gradient(parameter(tol, "tol", problem.dtype))
        loop, last = (
            algorithm.loop._replace(bound=unrolled_steps),
            last_capacity(problem, max_rank, method),
        )
        if algorithm.uses_metric and isinstance(problem, Linear):
            problem = problem.replace(_metric=problem.metric())
        given, earlier = alike(
            (_Inputs(problem, options, tol, max_steps), earlier_state(init, problem, last))
        )
        bad, clean, scales = _screen(given)
        if concrete(bad):
            raise ValueError("`problem` must hold finite values and at least one observation.")
        working = clean, scales, earlier
        working = lax.stop_gradient(working) if unrolled_steps is None else working

        # A warm start begins at the capacity that it ended in. If that is not known, its state is
        # made at the last one, so that nothing is cut off.
        used = concrete(np.int32(0) if earlier is None else earlier.search.used)
        traced = used is None or concrete(bad) is None or concrete(max_steps) is None
        usual = growing(problem, last, traced)
        capacities = usual if algorithm.plan is None else algorithm.plan(usual, traced)
        if used is not None:
            capacities = [c for c in capacities if c.limit >= used or c.last]
        with _threads(capacity := capacities[-1 if used is None else 0], traced):
            first = _begin(algorithm, loop, capacity, *working, bad)
            concrete(first.status)  # Wait for it.
        with reporting(progress, bar_total) as report:
            ended = _grow(loop, capacities, first, working[0], traced, report)

        reached = ended.state.search.capacity
        limits = tuple(c.limit for c in usual) if traced else (reached.limit,)
        rule: _Rule = "implicit" if unrolled_steps is None else "unrolled"
        if rule == "unrolled" and earlier is not None and algorithm.has_fixed_point:
            rule = "implicit if converged"
        solution = _finish(algorithm, rule, limits, ended, given, clean)
        # As a pytree, a solution is padded to the last capacity, so that it can seed a `scan`.
        return solution if reached.last else solution.replace(_widest=last)
