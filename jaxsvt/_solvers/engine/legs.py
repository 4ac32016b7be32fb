"""The way of a run through its rooms, with the method's shortcut before the first wide one."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.checks import concrete
from jaxsvt._base.loops import alike
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import select
from jaxsvt._problems import Problem
from jaxsvt._solvers.engine.algorithm import Shortcut
from jaxsvt._solvers.engine.effort import once
from jaxsvt._solvers.engine.loop import GROWING, RUNNING, Loop, Run, enter
from jaxsvt._solvers.engine.rooms import is_wide, move
from jaxsvt._solvers.engine.solution import Status
from jaxsvt._threshold.subspace import Room

Drive = Callable[[Loop, Run], Run]


@functools.partial(jit, hasty=once, static_argnames="shortcut")
def _takes(shortcut: Shortcut, run: Run) -> Array:
    return (run.status < 0) & shortcut.suits(run.state)


@functools.partial(jit, hasty=once, static_argnames=("shortcut", "room"))
def _leave(shortcut: Shortcut, room: Room, run: Run, takes: Array, problem: Problem) -> Run:
    state = shortcut.start(move(run.state, room), problem)
    status = jnp.where(takes, jnp.int32(RUNNING), jnp.int32(GROWING))
    return alike(run._replace(state=state, status=status, cuts=0 * run.cuts))


@functools.partial(jit, hasty=once, static_argnames=("shortcut", "rooms", "floor"))
def _rejoin(
    shortcut: Shortcut, rooms: tuple[Room, ...], floor: int, runs: Any, problem: Problem
) -> Run:
    """The run after the shortcut, with the room that it needs as `search.used`."""
    before, takes, after = runs
    state = move(shortcut.end(after.state, problem), rooms[-1])
    limits = jnp.array([room.limit for room in rooms], jnp.int32)
    used = limits[jnp.sum(state.search.rank >= limits[:-1], dtype=jnp.int32)]
    state = state.replace(search=state.search.replace(used=used, cut=jnp.array(False)))
    after, before = after._replace(state=state, cuts=0 * after.cuts), move(before, rooms[-1])
    # What did not take it, or broke down in it, goes on where it would have.
    takes &= after.status != int(Status.DIVERGED)
    state, waits = before.state, before.status < 0
    search = state.search.replace(used=jnp.where(waits, jnp.int32(floor + 1), state.search.used))
    state = state.replace(search=search, error=jnp.where(waits, jnp.inf, state.error))
    run = select(takes, after, before._replace(state=state, cuts=after.cuts))
    return alike(run._replace(status=jnp.maximum(run.status, RUNNING)))


def travel(
    drive: Drive,
    loop: Loop,
    shortcut: Shortcut | None,
    rooms: list[Room],
    first: Run,
    problem: Problem,
    traced: bool,
) -> tuple[Run, tuple[int, ...]]:
    """The last run, and the limits of the rooms that its answer may be from.

    Outside a trace, only what is reached is compiled.
    """

    def known(value: Array) -> Any:
        return None if traced else concrete(value)

    current: Any = None
    limits: tuple[int, ...] = ()
    for index, room in enumerate(rooms):
        floor = limits[-1] if limits else 0
        if shortcut is not None and is_wide(room, problem):
            before = first if current is None else current
            takes = _takes(shortcut, before)
            if known(takes) is None or known(takes):
                whole = rooms[-1]._replace(width=min(problem.shape), exact=True, last=False)
                after = drive(
                    Loop(shortcut.step, 1, reverts=False),
                    _leave(shortcut, whole, before, takes, problem),
                )
                first = _rejoin(
                    shortcut, tuple(rooms[index:]), floor, (before, takes, after), problem
                )
                current = None
            shortcut = None
        used = known(first.state.search.used)
        if used is not None and used > room.limit and not room.last:
            continue
        current = enter(room, floor, loop.rehearsals, first, current)
        limits += (room.limit,)
        if known(current.status) in (None, RUNNING):
            current = drive(loop, current)
        if known(current.status) not in (None, GROWING):
            break
    return current, limits if traced else limits[-1:]
