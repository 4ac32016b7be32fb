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

from jaxsvt._base.batching import Looping, loop_in_chunks, worst
from jaxsvt._base.checks import as_array, check_count, concrete, is_traced
from jaxsvt._base.loops import alike
from jaxsvt._base.optimisation import SMALL_LOOP, SMALL_ONCE
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Report
from jaxsvt._base.tangents import differentiate_as
from jaxsvt._base.tree import select
from jaxsvt._solvers.engine.capacity import resized
from jaxsvt._solvers.engine.state import Iterate
from jaxsvt._solvers.engine.status import Status
from jaxsvt._threshold.subspace import Capacity

RUNNING, GROWING = int(Status.RUNNING), -2
MOST_STEPS = 2**31 - 1
ENDLESS: Any = np.int32(MOST_STEPS)
_SLICE = 0.5  # Seconds between the pauses at which Ctrl-C is heard.
_FIRST_SLICE = 2**27  # Its steps, times the numbers in the data, times `Iterate.work`.
_HOPELESS = 200  # Saturated steps in a row before a run at its last capacity gives up.
_POLISH_FACTOR = 30  # Polishing aims this far below `tol`.


class Sized(Protocol):
    """What a step works on: a `Problem`, or the terms of `minimize`."""

    @property
    def storage(self) -> int:
        """How many numbers it takes."""


class Loop(NamedTuple):
    """What is fixed when the loop is compiled."""

    step: Callable[[Any, Any], Any]  # (state, problem) -> state
    # Saturated steps in a row that make a run move to a larger capacity. With zero, such a step is
    # thrown away and taken again there, so that the sequence of iterates is the method's own.
    patience: int = 0
    warmup: int = 3  # Steps that only update the subspace, on entering a larger capacity.
    # Whether a state that meets this `tol` should go on, as a derivative needs more digits.
    polish: Callable[[Any, Any, Array], Array] | None = None
    polish_budget: tuple[int, int] = 3, 50  # So many times the steps to `tol`, plus so many.
    # A costlier test of a state that meets `tol`. The steps go on until it passes too.
    confirm: Callable[[Any, Any, Array], Array] | None = None
    reverts: bool = True  # Whether the state is kept from before a step that is not taken.
    batch_step: Callable[[Any, Any], Any] | None = None  # For a large batch, with no polishing.
    bound: int | None = None  # A bound on the steps, if reverse mode has to pass through them.


class Run(NamedTuple):
    """A state, and what the loop counts. A count that its `Loop` has no use for is None."""

    state: Any
    status: Array
    steps: Array
    saturated_steps: Array  # In a row.
    warmup: Array | None  # The steps of it that are left.
    first_converged: Array | None  # The step at which the error first fell below `tol`, or zero.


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


def first_run(loop: Loop, state: Iterate, bad: Array, max_steps: Array) -> Run:
    """The run before its first step."""
    status = jnp.where(max_steps > 0, RUNNING, int(Status.MAX_STEPS))
    status = jnp.where(bad, int(Status.BAD_INPUT), status).astype(jnp.int32)
    zero = jnp.int32(0)
    optional = zero if loop.warmup else None, zero if loop.polish else None
    return alike(Run(state, status, zero, zero, *optional))


@functools.partial(jit, quick_up_to=SMALL_ONCE, static_argnames=("loop", "capacity"))
def enter(loop: Loop, capacity: Capacity, first: Run, previous: Run | None) -> Run:
    """The run as it enters a capacity: the `previous` one, padded, and resumed if it needs more.

    A warm start skips the capacities below the one that it ended in, which is its `search.used`,
    and enters there as the `first` run.
    """
    run = first = alike(resized(first, capacity))
    needed = first.state.search.used
    if not capacity.last:
        skips = (first.status == RUNNING) & (needed > capacity.limit)
        run = first = first._replace(status=jnp.where(skips, GROWING, first.status))
    if previous is not None:
        skipped = needed > previous.state.search.capacity.limit
        grown, state = previous.status == GROWING, alike(resized(previous.state, capacity))
        previous = previous._replace(
            state=state.replace(error=jnp.where(grown, jnp.inf, state.error)),
            status=jnp.where(grown, RUNNING, previous.status),
            saturated_steps=first.saturated_steps,
            warmup=None if first.warmup is None else first.warmup + loop.warmup,
        )
        run = select(skipped, first, previous)
    used = jnp.where(run.status == RUNNING, capacity.limit, run.state.search.used)
    return alike(run._replace(state=run.state.replace(search=run.state.search.replace(used=used))))


def _advance(loop: Loop, run: Run, problem: Sized, tol: Array, max_steps: Array) -> Run:
    old, new = run.state, loop.step(run.state, problem)
    # `while_loop` would refuse this too, without naming the field of the state.
    chex.assert_trees_all_equal_shapes_and_dtypes(old, new)
    sound, converged = new.is_sound, new.error < tol
    taken, warmup, first_converged = sound, run.warmup, run.first_converged

    if warmup is not None:
        taken, converged = taken & (warmup == 0), converged & (warmup == 0)
        warmup = jnp.maximum(warmup - 1, 0)
    if (confirm := loop.confirm) is not None:
        fixed = alike(lax.stop_gradient((new, problem, tol)), converged)
        untested = alike(converged, fixed)
        passed = lax.cond(worst(converged), lambda: confirm(*fixed), lambda: untested)
        converged &= passed | new.saturated
    if loop.polish is not None and first_converged is not None:
        step = run.steps + 1
        just_now = converged & ~new.saturated & (first_converged == 0)
        first_converged = jnp.where(just_now, step, first_converged)
        times, more = loop.polish_budget
        deadline = jnp.minimum(times * first_converged + more, max_steps)
        needed = (new.error > tol / _POLISH_FACTOR) & loop.polish(new, problem, tol)
        converged &= new.saturated | ~(needed & (step < deadline))

    saturated_steps = jnp.where(new.saturated, run.saturated_steps + 1, 0)
    grow = new.saturated & (converged | (saturated_steps >= loop.patience)) & new.can_grow
    taken &= ~(grow & (loop.patience == 0))
    steps = run.steps + taken.astype(run.steps.dtype)
    spent = steps >= max_steps
    stuck = new.saturated & (converged | spent | (saturated_steps >= _HOPELESS))

    outcomes = (
        (~sound, Status.DIVERGED),
        (grow & spent, Status.MAX_STEPS),
        (grow, GROWING),
        (stuck & (not new.can_grow), Status.RANK_LIMIT),
        (converged, Status.CONVERGED),
        (new.infeasible, Status.INFEASIBLE),
        (spent, Status.MAX_STEPS),
    )
    status = jnp.int32(RUNNING)
    for happened, code in reversed(outcomes):
        status = jnp.where(happened, jnp.int32(code), status)

    if loop.reverts:
        new = select(taken, new, old).replace(search=select(sound, new.search, old.search))
    return Run(new, status, steps, saturated_steps, warmup, first_converged)


def _while(loop: Loop, run: Run, until: Array, report: Report | None, *inputs: Any) -> Run:
    def unfinished(run: Run, fixed: Any) -> Array:
        return (run.status == RUNNING) & (run.steps < fixed[0])

    def body(loop: Loop, run: Run, fixed: Any) -> Run:
        run = _advance(loop, run, *fixed[1:])
        if report is not None:
            # One report for a whole batch; JAX would otherwise compile one callback per member.
            report(worst(run.steps), worst(run.state.error))
        return run

    def looping(loop: Loop) -> Looping:
        return Looping(unfinished, lambda run, _: run.state.error, functools.partial(body, loop))

    large = loop._replace(step=loop.batch_step, polish=None) if loop.batch_step else loop
    chunked = loop_in_chunks(looping(loop), looping(large), inputs[0].storage)
    return (chunked if report is None else looping(loop).run)(run, (until, *inputs))


def _scan(loop: Loop, bound: int, run: Run, _: Array, __: Any, *inputs: Any) -> Run:
    """The same steps in two checkpointed levels: memory grows as the root of their number."""
    length = math.isqrt(bound + loop.warmup) + 1

    def repeat(body: Callable[[Run], Run]) -> Callable[[Run], Run]:
        @jax.checkpoint
        def unless_done(run: Run, _: None) -> tuple[Run, None]:
            return lax.cond(worst(run.status == RUNNING), body, lambda run: run, run), None

        return lambda run: lax.scan(unless_done, run, length=length)[0]

    def step(run: Run) -> Run:
        return select(run.status == RUNNING, _advance(loop, run, *inputs), run)

    return repeat(repeat(step))(alike(run))


@functools.partial(jit, quick_up_to=SMALL_LOOP, static_argnames="loop")
def iterate(
    loop: Loop,
    run: Run,
    until: Array,
    report: Report | None,
    problem: Sized,
    tol: Array,
    max_steps: Array,
) -> Run:
    """Step until the run ends or needs a larger capacity, or pause at step `until`.

    A run that is unrolled and differentiated does not pause.
    """
    steps: Callable[..., Run] = functools.partial(_while, loop)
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
