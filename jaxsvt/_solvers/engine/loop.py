"""The loop that runs every method's step, and decides when and why it ends."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvt._base.batching import in_chunks, worst
from jaxsvt._base.checks import as_array, check_count, concrete, is_traced
from jaxsvt._base.loops import alike, while_loop
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Report
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._base.tree import select
from jaxsvt._solvers.engine.effort import looped, once
from jaxsvt._solvers.engine.rooms import move
from jaxsvt._solvers.engine.solution import Status
from jaxsvt._solvers.engine.state import Iterate
from jaxsvt._threshold.subspace import Room

RUNNING, GROWING = -1, -2
REHEARSALS = 3
MOST_STEPS = 2**31 - 1
ENDLESS: Any = np.int32(MOST_STEPS)
_SLICE = 0.5  # Seconds.
_FIRST_SLICE = 2**27  # Its steps, times the numbers in the data, times `Iterate.work`.
_BLOWN_UP = 1e6  # A residual this many times the data is taken as divergence.
_DEEPER = 30  # How far below `tol` a run that lingers tries to get.
_HOPELESS = 200  # Steps in a row cut off by the rank limit before a run gives up.


class Sized(Protocol):
    """What a step works on: a `Problem`, or the terms of `minimize`."""

    @property
    def storage(self) -> int:
        """How many numbers it takes."""


class Loop(NamedTuple):
    """What is fixed when the loop is compiled."""

    step: Callable[[Any, Any], Any]  # (state, problem) -> state
    # Cut-off steps in a row that make a run move to a wider room. With zero, such a step is
    # thrown away and taken again there, so that the sequence of iterates is the method's own.
    patience: int
    bound: int | None = None  # A bound on the steps, if reverse mode has to pass through them.
    lingers: Callable[[Any, Any, Array], Array] | None = None  # See `Algorithm`.
    rehearsals: int = 0  # Steps that only warm up the new columns of a wider room.
    reverts: bool = True  # Whether the state is kept from before a step that is not taken.


class Run(NamedTuple):
    state: Any
    status: Array
    steps: Array
    cuts: Array
    rehearsals: Array
    passed: Array  # The step at which the error first fell below `tol`, or zero.


def check_limits(grad: str | None, max_steps: Any) -> tuple[Array, int | None, int]:
    """`max_steps` as an array, as the `Loop.bound` that `grad` needs, and as a bar's total."""
    if grad not in (None, "implicit", "unrolled"):
        raise ValueError(f'`grad` must be "implicit" or "unrolled", but it is {grad!r}.')
    unrolled = grad == "unrolled"
    # Steps are counted in an int32, and more than that many are as good as no limit.
    steps: Any = min(max_steps, MOST_STEPS) if isinstance(max_steps, int) else max_steps
    if unrolled or concrete(steps := as_array(steps, "max_steps")) is not None:
        count = min(check_count(max_steps, "max_steps", 0), MOST_STEPS)
        return jnp.asarray(count, jnp.int32), count if unrolled else None, count
    if jnp.dtype(steps.dtype).itemsize > 4:
        steps = jnp.minimum(steps, MOST_STEPS)
    return jnp.asarray(steps, jnp.int32), None, 0


def first_run(state: Iterate, bad: Array, max_steps: Array) -> Run:
    """The run before its first step."""
    status = jnp.where(max_steps > 0, RUNNING, int(Status.MAX_STEPS))
    status = jnp.where(bad, int(Status.BAD_INPUT), status).astype(jnp.int32)
    zero = jnp.int32(0)
    return alike(Run(state, status, zero, zero, zero, zero))


@functools.partial(jit, hasty=once)
def begin(state: Any, bad: Array, max_steps: Array, used: Array) -> Run:
    """`first_run`, where `used` is the limit of the room that a warm start is from."""
    return first_run(state.replace(search=state.search.replace(used=used)), bad, max_steps)


@functools.partial(jit, hasty=once, static_argnames=("room", "floor", "rehearsals"))
def enter(room: Room, floor: int, rehearsals: int, first: Run, before: Run | None) -> Run:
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
            rehearsals=jnp.zeros_like(before.cuts) + rehearsals,
        )
        run = select(used > floor, first, before)
    used = jnp.where(run.status == RUNNING, room.limit, run.state.search.used)
    return alike(run._replace(state=run.state.replace(search=run.state.search.replace(used=used))))


def _advance(loop: Loop, run: Run, problem: Sized, tol: Array, max_steps: Array) -> Run:
    old, new = run.state, loop.step(run.state, problem)
    # `while_loop` would refuse this too, without naming the field of the state.
    chex.assert_trees_all_equal_shapes_and_dtypes(old, new)
    cut, last = new.saturated, not new.can_grow
    # Written so that NaN fails each test.
    sound = (new.residual < _BLOWN_UP) & (new.error >= 0)
    rehearsing = run.rehearsals > 0
    settled = (new.error < tol) & ~rehearsing
    passed = jnp.where(settled & (run.passed == 0), run.steps + 1, run.passed)
    if loop.lingers is not None:
        time_left = run.steps + 1 < jnp.minimum(3 * passed + 50, max_steps)
        worth_it = (new.error > tol / _DEEPER) & loop.lingers(new, problem, tol)
        settled &= cut | ~(time_left & worth_it)
    cuts = jnp.where(cut, run.cuts + 1, 0)
    grow = cut & (settled | (cuts >= loop.patience)) & (not last)
    taken = sound & ~rehearsing & ~(grow & (loop.patience == 0))
    steps = run.steps + taken.astype(run.steps.dtype)

    spent = steps >= max_steps
    outcomes = (
        (~sound, Status.DIVERGED),
        (grow & spent, Status.MAX_STEPS),
        (grow, GROWING),
        (cut & last & (settled | spent | (cuts >= _HOPELESS)), Status.RANK_LIMIT),
        (settled, Status.CONVERGED),
        (new.infeasible, Status.INFEASIBLE),
        (spent, Status.MAX_STEPS),
    )
    status = jnp.int32(RUNNING)
    for happened, code in reversed(outcomes):
        status = jnp.where(happened, jnp.int32(code), status)

    if loop.reverts:
        new = select(taken, new, old).replace(search=select(sound, new.search, old.search))
    return Run(new, status, steps, cuts, jnp.maximum(run.rehearsals - 1, 0), passed)


def _while(loop: Loop, run: Run, until: Array, report: Report | None, *inputs: Any) -> Run:
    def body(run: Run) -> Run:
        run = _advance(loop, run, *inputs)
        if report is not None:
            # One report for a whole batch; JAX would otherwise compile one callback per member.
            report(worst(run.steps), worst(run.state.error))
        return run

    return while_loop(lambda run: (run.status == RUNNING) & (run.steps < until), body, run)


def _scan(loop: Loop, bound: int, run: Run, _: Array, __: Any, *inputs: Any) -> Run:
    """The same steps in two checkpointed levels: memory grows as the root of their number."""
    length = math.isqrt(bound + REHEARSALS) + 1

    def repeat(body: Callable[[Run], Run]) -> Callable[[Run], Run]:
        @jax.checkpoint
        def unless_done(run: Run, _: None) -> tuple[Run, None]:
            return lax.cond(worst(run.status == RUNNING), body, lambda run: run, run), None

        return lambda run: lax.scan(unless_done, run, length=length)[0]

    def step(run: Run) -> Run:
        return select(run.status == RUNNING, _advance(loop, run, *inputs), run)

    return repeat(repeat(step))(alike(run))


@functools.partial(jit, hasty=looped, static_argnames="loop")
def iterate(
    loop: Loop,
    run: Run,
    until: Array,
    report: Report | None,
    problem: Sized,
    tol: Array,
    max_steps: Array,
) -> Run:
    """Step until the run ends or needs a wider room, or pause at step `until`.

    A run that is unrolled and differentiated does not pause.
    """
    steps: Callable[..., Run] = functools.partial(_while, loop)
    if report is None:
        steps = in_chunks(steps, problem.storage)
    if loop.bound is not None:
        steps = differentiate_as(functools.partial(_scan, loop, loop.bound))(steps)
    return steps(run, until, report, problem, tol, max_steps)


def _in_slices(loop: Loop, run: Run, report: Report | None, problem: Sized, *limits: Array) -> Run:
    """`iterate`, with a pause about twice a second: Ctrl-C cannot reach into a compiled loop."""
    work = problem.storage * run.state.work
    stride = max(_FIRST_SLICE // work, 1)
    while (steps := concrete(run.steps)) is not None:
        until: Any = np.int32(min(int(steps) + stride, MOST_STEPS))
        began = time.perf_counter()
        run = iterate(loop, run, until, report, problem, *limits)
        status = concrete(jax.block_until_ready(run.status))
        if report is not None:
            report.raise_failure()
        if status is not None and status != RUNNING:
            return run
        stride = max(int(stride * min(_SLICE / (time.perf_counter() - began + 1e-6), 4)), 1)
    return iterate(loop, run, ENDLESS, report, problem, *limits)  # It is a batch after all.


def drive(loop: Loop, run: Run, traced: bool, report: Report | None, *inputs: Any) -> Run:
    """Step to the end. The `inputs` are the problem, `tol` and `max_steps`."""
    if traced or loop.bound is not None and is_traced((run, inputs)):
        return iterate(loop, run, ENDLESS, report, *inputs)
    return _in_slices(loop, run, report, *inputs)
