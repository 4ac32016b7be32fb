"""From a solver's call to its `Solution`: shared keywords, rooms, and the choice of derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.checks import as_array, check_count, concrete, parameter, require
from jaxsvt._base.lowrank import Factored, LowRank
from jaxsvt._base.progress import Bar
from jaxsvt._base.tree import all_finite, select
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.implicit import Rule, attach, spoil
from jaxsvt._solvers.engine.loop import GROWING, REHEARSALS, RUNNING, Loop, Run, iterate
from jaxsvt._solvers.engine.meshes import on_its_mesh
from jaxsvt._solvers.engine.rooms import move, plan, stepping_room
from jaxsvt._solvers.engine.solution import Solution, State, Status
from jaxsvt._threshold import Search
from jaxsvt._threshold.subspace import Room, decompose

Progress = bool | Callable[[int, float], None]
Init = Solution | State | None


class Algorithm(NamedTuple):
    """All that the driver needs to know. `options` is a pytree of the method's parameters."""

    start: Callable[[Problem, Any, State], Any]  # (problem, options, blank state) -> state
    step: Callable[[Any, Problem], Any]
    resume: Callable[[Any, Any], Any]  # (started state, earlier state of the same kind) -> state
    rule: Rule  # The implicit derivative.
    patience: int = 0  # See `Loop`.


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"`problem` must come from `masked`, `entries` or `linear`, but it is a "
            f"{type(problem).__name__}."
        )


@functools.partial(jax.jit, static_argnames=("method", "room"))
def _start(method: Algorithm, room: Room, problem: Problem, options: Any, earlier: Any) -> Any:
    search = Search.start(problem.shape[1], room, problem.dtype)
    x = search.zeros(problem.shape[0])
    if earlier is not None:
        earlier = move(earlier, room)
        x = earlier.x if type(earlier.x) is type(x) else x
    one = jnp.ones((), problem.dtype)
    state = method.start(problem, options, State(x, search, problem.scales(), one, one * jnp.inf))

    def layout(tree: Any) -> Any:
        return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]

    if earlier is not None and layout(earlier) == layout(state):
        state = method.resume(state, earlier).replace(scales=state.scales, error=state.error)
    return state


def initial_state(
    method: Algorithm, problem: Problem, options: Any, max_rank: int | None, thresholding: str
) -> Any:
    """The state for a user's own loop."""
    return _start(method, stepping_room(problem, max_rank, thresholding), problem, options, None)


@jax.jit
def _screen(problem: Problem, options: Any, tol: Array) -> tuple[Array, Problem, Any]:
    """Flag bad input, and put harmless numbers in its place so that it spreads nowhere."""
    good = all_finite((problem, options, tol)) & (problem.scales().count > 0)

    def harmless(a: Array) -> Array:
        return jnp.where(jnp.isfinite(a), a, 1) if jnp.issubdtype(a.dtype, jnp.floating) else a

    return ~good, jax.tree.map(harmless, problem), jax.tree.map(harmless, options)


@functools.partial(jax.jit, static_argnames=("room", "floor"))
def _enter(room: Room, floor: int, first: Run, before: Run | None) -> Run:
    """The run as it enters a room; `floor` is the limit of the room before."""
    first = move(first, room)
    used = first.state.search.used
    if not room.last:
        waits = (first.status == RUNNING) & (used > room.limit)
        first = first._replace(status=jnp.where(waits, GROWING, first.status))
    run = first
    if before is not None:
        grown = before.status == GROWING
        state = move(before.state, room)
        before = before._replace(
            state=state.replace(error=jnp.where(grown, jnp.inf, state.error)),
            status=jnp.where(grown, RUNNING, before.status),
            cuts=jnp.zeros_like(before.cuts),
            rehearsals=jnp.zeros_like(before.cuts) + REHEARSALS,
        )
        run = select(used > floor, first, before)
    used = jnp.where(run.status == RUNNING, room.limit, run.state.search.used)
    return run._replace(state=run.state.replace(search=run.state.search.replace(used=used)))


@functools.partial(jax.jit, static_argnames=("rule", "limits"))
def _finish(
    rule: Rule | None, limits: tuple[int, ...], run: Run, given: Any, clean: Any, tol: Array
) -> Solution:
    state, (problem, options) = run.state, clean
    bad = run.status == int(Status.BAD_INPUT)
    x = decompose(state.x, state.search.rank)
    x = LowRank(*(a[..., : limits[-1]] for a in (x.u, jnp.where(bad, 0, x.s), x.v)))
    if rule is not None:
        x = attach(rule, limits, x, state, problem, options, tol)
    x = spoil(x, bad | (run.status == int(Status.DIVERGED)), given)
    if rule is not None and isinstance(state.x, LowRank):
        state = state.replace(x=x)
    scales = problem.scales()
    residual = scales.relative(scales.norm(problem.b - problem.apply(x)))
    return Solution(x, run.steps, jnp.where(bad, jnp.nan, residual), run.status, state)


def _earlier_state(init: Init, problem: Problem) -> Any:
    state = init.state if isinstance(init, Solution) else init
    if state is None:
        return None
    if not isinstance(state, State) or not isinstance(state.x, Factored):
        raise ValueError(f"`init` must be a solution or a state, not a {type(init).__name__}.")
    if state.x.shape != problem.shape:
        raise ValueError(f"`init` is for shape {state.x.shape}, not {problem.shape}.")

    def cast(a: Any) -> Array:
        return jnp.asarray(
            a, problem.dtype if jnp.issubdtype(jnp.result_type(a), jnp.floating) else None
        )

    return jax.tree.map(cast, state)


class _Terminal:
    """The report behind `progress=True`. There is one, so that calls share compiled code."""

    def __init__(self) -> None:
        self.bar, self.total = Bar("jaxsvt"), 0

    def __call__(self, step: int, error: float) -> None:
        self.bar.update(step, max(step, self.total), error)


_TERMINAL = _Terminal()


@on_its_mesh
def run(
    method: Algorithm,
    problem: Problem,
    options: Any,
    tol: Any,
    max_steps: Any,
    max_rank: int | None,
    init: Init,
    grad: str | None,
    progress: Progress,
    thresholding: str,
) -> Solution:
    if grad not in (None, "implicit", "unrolled"):
        raise ValueError(f'`grad` must be "implicit" or "unrolled", but it is {grad!r}.')
    unrolled = grad == "unrolled"
    tol = lax.stop_gradient(parameter(tol, "tol", problem.dtype))
    known_steps = concrete(as_array(max_steps, "max_steps"))
    if unrolled or known_steps is not None:
        max_steps = check_count(max_steps, "max_steps", 0)
    report = _TERMINAL if progress is True else progress or None
    loop = Loop(method.step, method.patience, max_steps if unrolled else None, report)
    if progress is True:
        _TERMINAL.bar, _TERMINAL.total = Bar("jaxsvt"), 0 if known_steps is None else max_steps
    max_steps = jnp.asarray(max_steps, jnp.int32)

    bad, *clean = _screen(problem, options, tol)
    require(~bad, None, "`problem` must hold finite values and at least one observation")
    inputs = (*clean, _earlier_state(init, problem))
    working, settings, earlier = inputs if unrolled else lax.stop_gradient(inputs)
    used = np.int32(0) if earlier is None else earlier.search.used
    traced = any(concrete(a) is None for a in (bad, max_steps, used))
    rooms = plan(problem, max_rank, thresholding, traced)
    if (known := concrete(used)) is not None:
        rooms = [room for room in rooms if room.limit >= known or room.last]

    state = _start(method, rooms[-1 if known is None else 0], working, settings, earlier)
    first = _first_run(state, bad, max_steps, used)
    current = None
    limits: tuple[int, ...] = ()
    for room in rooms:
        current = _enter(room, limits[-1] if limits else 0, first, current)
        current = iterate(loop, current, working, tol, max_steps)
        limits += (room.limit,)
        if not traced and (status := concrete(current.status)) is not None and status != GROWING:
            break
    if progress is True and not traced:
        jax.effects_barrier()
        _TERMINAL.bar.close()
    rule = None if unrolled else method.rule
    return _finish(rule, limits if traced else limits[-1:], current, (problem, options), clean, tol)


@jax.jit
def _first_run(state: Any, bad: Array, max_steps: Array, used: Array) -> Run:
    status = jnp.where(max_steps > 0, RUNNING, int(Status.MAX_STEPS))
    status = jnp.where(bad, int(Status.BAD_INPUT), status).astype(jnp.int32)
    zero = jnp.int32(0)
    return Run(state.replace(search=state.search.replace(used=used)), status, zero, zero, zero)
