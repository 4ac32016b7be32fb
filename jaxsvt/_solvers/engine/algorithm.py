"""What a method hands to the driver, and how its first state is made, cold or warm."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.closure import reattached
from jaxsvt._base.loops import alike
from jaxsvt._base.lowrank import Factored
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import float_leaves, select
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.engine.adjoint import Derivative
from jaxsvt._solvers.engine.effort import barely
from jaxsvt._solvers.engine.loop import REHEARSALS
from jaxsvt._solvers.engine.rooms import move, stepping_room
from jaxsvt._solvers.engine.solution import Solution, Status
from jaxsvt._solvers.engine.state import State
from jaxsvt._threshold import Search
from jaxsvt._threshold.subspace import Room

Init = Solution | State | None


class Shortcut(NamedTuple):
    """Other steps, on the whole spectrum, that a cold start tries before its first wide room."""

    suits: Callable[[Any], Array]
    start: Callable[[Any, Problem], Any]  # From the method's state to its own.
    step: Callable[[Any, Problem], Any]  # It gives up by setting `search.cut`.
    end: Callable[[Any, Problem], Any]  # And back.


class Algorithm(NamedTuple):
    """All that the driver needs to know. `options` is a pytree of the method's parameters."""

    start: Callable[[Problem, Any, State], Any]  # (problem, options, blank state) -> state
    step: Callable[[Any, Problem], Any]
    # (started state, earlier one of the same kind, whether that is from the same data) -> state
    resume: Callable[[Any, Any, Array], Any]
    derivative: Derivative  # The implicit one.
    patience: int = 0  # See `Loop`.
    # Whether a state that has passed its test at this `tol` can be believed, and the status if not.
    trusted: Callable[[Any, Problem, Array], Array] | None = None
    doubt: Status = Status.PRECISION_LIMIT
    # Whether a state that has passed its test, at this `tol`, should still go on: until its error
    # is far lower, or for twice as many steps again.
    lingers: Callable[[Any, Problem, Array], Array] | None = None
    rehearsals: int = REHEARSALS  # See `Loop`.
    shortcut: Shortcut | None = None


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"`problem` must come from `masked`, `entries` or `linear`, but it is a "
            f"{type(problem).__name__}."
        )


def earlier_state(init: Init, problem: Problem) -> Any:
    """The state in a user's `init`, checked and in the problem's type."""
    state = init.state if isinstance(init, Solution) else init
    if state is None:
        return None
    if not isinstance(state, State) or not isinstance(state.x, Factored):
        raise ValueError(f"`init` must be a solution or a state, not a {type(init).__name__}.")
    if state.x.shape != problem.shape:
        raise ValueError(f"`init` is for shape {state.x.shape}, not {problem.shape}.")
    if not problem.is_complex and any(map(jnp.iscomplexobj, jax.tree.leaves(state.x))):
        raise ValueError("`init` is complex, but `problem` is real.")

    def cast(a: Any) -> Array:
        if jnp.issubdtype(jnp.result_type(a), jnp.floating):
            return jnp.asarray(a, problem.real_dtype)
        return jnp.asarray(a, problem.dtype if problem.is_complex and jnp.iscomplexobj(a) else None)

    return jax.tree.map(cast, state)


def _helps(earlier: State, residual: Array, scales: Scales) -> Array:
    """Whether a state from other data is near enough to be a better start than none."""
    before, ratio = jnp.minimum(earlier.residual, 1), scales.relative(earlier.scales.size)
    return (residual <= jnp.maximum(0.7, 1.1 * before)) & (ratio > 0.5) & (ratio < 2)


def _layout(tree: Any) -> Any:
    return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]


@functools.partial(jit, hasty=barely, static_argnames=("algorithm", "room"))
def start(algorithm: Algorithm, room: Room, problem: Problem, options: Any, earlier: Any) -> Any:
    """The state before the first step. All that judges it is measured on the present data."""
    search, scales = Search.start(problem.shape[1], room, problem.dtype), problem.scales()
    one = jnp.ones((), problem.real_dtype)
    blank = State(search.zeros(problem.shape[0]), search, scales, one, one * jnp.inf)
    blank = alike(blank)
    if earlier is None:
        return algorithm.start(problem, options, blank)

    earlier = move(earlier, room)
    residual = scales.relative(scales.norm(lax.stop_gradient(earlier.misfit(problem))))
    same = scales.matches(earlier.scales)
    intact = ~jnp.stack([jnp.isnan(a).any() for a in float_leaves(earlier)]).any()
    useful = intact & (same | _helps(earlier, residual, scales))
    if type(earlier.x) is type(blank.x):
        # The answer for real data can start a solve for complex ones.
        x = jax.tree.map(lambda a, like: a.astype(like.dtype), earlier.x, blank.x)
        blank = blank.replace(x=select(useful, x, blank.x))
    fresh = algorithm.start(problem, options, blank)
    earlier = reattached(earlier, fresh)
    if _layout(earlier) != _layout(fresh):
        return fresh
    # The old subspace may be blind to what is new in the data.
    search = select(same, earlier.search, earlier.search.stirred(earlier.search.rank))
    resumed = algorithm.resume(fresh, earlier.replace(search=search, residual=residual), same)
    return select(useful, resumed.replace(scales=fresh.scales, error=fresh.error), fresh)


def initial_state(
    algorithm: Algorithm, problem: Problem, options: Any, max_rank: int | None, thresholding: str
) -> Any:
    """The state for a user's own loop."""
    room = stepping_room(problem, max_rank, thresholding)
    return alike(start(algorithm, room, *alike((problem, options)), None))
