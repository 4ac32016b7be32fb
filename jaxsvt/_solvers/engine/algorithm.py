"""What a method hands to the driver, and how its first state is made, cold or warm."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsvt._base.arithmetic import finite_or_zero
from jaxsvt._base.checks import as_inexact
from jaxsvt._base.closure import reattached
from jaxsvt._base.loops import alike
from jaxsvt._base.lowrank import Factored, LowRank
from jaxsvt._base.optimisation import SMALL_ONCE
from jaxsvt._base.programs import jit
from jaxsvt._base.tree import float_leaves, select
from jaxsvt._problems import Problem, Scales
from jaxsvt._solvers.engine.adjoint import Derivative
from jaxsvt._solvers.engine.capacity import resized, stepping_capacity
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.engine.status import Status
from jaxsvt._threshold import Search
from jaxsvt._threshold.subspace import Capacity

Init = Solution | State | LowRank | ArrayLike | None
# A start from other data is kept if it explains half of their square, or about as much as it did
# of its own, and if the two differ in size by less than this factor.
_USEFUL_RESIDUAL, _SLIGHTLY_WORSE, _SIMILAR_SIZE = 0.7, 1.1, 2


class Algorithm(NamedTuple):
    """All that the driver needs to know. `options` is a pytree of the method's parameters."""

    start: Callable[[Problem, Any, State], Any]  # (problem, options, blank state) -> state
    loop: Loop
    # (started state, earlier one of the same kind, whether that is from the same data) -> state
    resume: Callable[[Any, Any, Array], Any]
    derivative: Derivative  # The implicit one.
    # Whether a state that has passed its test at this `tol` can be believed, and the status if not.
    trusted: Callable[[Any, Problem, Array], Array] | None = None
    doubt: Status = Status.PRECISION_LIMIT
    # (the usual capacities, whether this is a trace) -> those of them to step at
    plan: Callable[[list[Capacity], bool], list[Capacity]] | None = None
    has_fixed_point: bool = True  # False if it converges by stopping early.
    uses_metric: bool = False  # Whether to fit that of a `linear` problem, once, beforehand.

    def looping(self, **changes: Any) -> "Algorithm":
        """With these fields of its `Loop` changed."""
        return self._replace(loop=self.loop._replace(**changes))

    def confirming(self, confirm: Callable[[Any, Any, Array], Array]) -> "Algorithm":
        """With a `Loop.confirm`, which may use the metric."""
        return self.looping(confirm=confirm)._replace(uses_metric=True)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(
            f"`problem` must come from `masked`, `entries` or `linear`, but it is a "
            f"{type(problem).__name__}."
        )


def _blank(problem: Problem, capacity: Capacity, scales: Scales) -> State:
    search, one = (
        Search.start(problem.shape[1], capacity, problem.dtype),
        jnp.ones_like(scales.size),
    )
    return alike(State(search.zeros(problem.shape[0]), search, scales, one, one * jnp.inf))


@functools.partial(jit, quick_up_to=SMALL_ONCE, static_argnames="capacity")
def _at_guess(x: LowRank, problem: Problem, capacity: Capacity) -> State:
    """A guess need not have a low rank, so it starts at the first capacity and is cut to that."""
    blank = _blank(problem, capacity, lax.stop_gradient(problem).scales())
    return blank.replace(x=x, search=blank.search.replace(used=jnp.int32(0)))


def _guess(init: Any, problem: Problem) -> LowRank:
    if isinstance(init, LowRank):
        return init
    array = as_inexact(init, "init")
    if array.shape != problem.shape:
        raise ValueError(f"`init` has shape {array.shape}, not {problem.shape}.")
    # Like a state that holds NaN, a guess that is not finite is dropped.
    return LowRank.from_dense(finite_or_zero(jnp.asarray(array))[0])


def earlier_state(init: Init, problem: Problem, capacity: Capacity) -> Any:
    """The state in a user's `init`, checked and in the problem's type."""
    state: Any = init.state if isinstance(init, Solution) else init
    if state is None:
        return None
    if not isinstance(state, State):
        state = _at_guess(_guess(state, problem), problem, capacity)
    if not isinstance(state.x, Factored):
        state = state.replace(x=_guess(state.x, problem))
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
    fits = residual <= jnp.maximum(_USEFUL_RESIDUAL, _SLIGHTLY_WORSE * before)
    return fits & (ratio > 1 / _SIMILAR_SIZE) & (ratio < _SIMILAR_SIZE)


def _layout(tree: Any) -> Any:
    return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]


def _repadded(earlier: Any, fresh: Any, problem: Problem) -> Any:
    if _layout(earlier)[0] != _layout(fresh)[0]:
        return earlier
    return jax.tree.map(
        lambda a, like: problem.repadded(a) if like.shape == problem.b.shape else a, earlier, fresh
    )


def start(
    algorithm: Algorithm,
    capacity: Capacity,
    problem: Problem,
    options: Any,
    scales: Scales,
    earlier: Any,
) -> Any:
    """The state before the first step. All that judges it is measured on the present data."""
    blank = _blank(problem, capacity, scales)
    if earlier is None:
        return alike(algorithm.start(problem, options, blank))

    earlier = alike(resized(earlier, capacity))
    residual = scales.relative(scales.norm(lax.stop_gradient(earlier.misfit(problem))))
    same = scales.matches(earlier.scales)
    intact = ~jnp.stack([jnp.isnan(a).any() for a in float_leaves(earlier)]).any()
    useful = intact & (same | _helps(earlier, residual, scales))
    if type(earlier.x) is type(blank.x):
        # The answer for real data can start a solve for complex ones.
        x = jax.tree.map(lambda a, like: a.astype(like.dtype), earlier.x, blank.x)
        blank = blank.replace(x=select(useful, x, blank.x), residual=jnp.where(useful, residual, 1))
    fresh = alike(algorithm.start(problem, options, blank))
    earlier = _repadded(reattached(earlier, fresh), fresh, problem)
    if _layout(earlier) != _layout(fresh):
        return fresh
    # The old subspace may be blind to what is new in the data.
    search = select(same, earlier.search, earlier.search.stirred(earlier.search.rank))
    resumed = algorithm.resume(fresh, earlier.replace(search=search, residual=residual), same)
    return select(useful, resumed.replace(scales=fresh.scales, error=fresh.error), fresh)


@functools.partial(jit, quick_up_to=SMALL_ONCE, static_argnames=("algorithm", "capacity"))
def _cold_start(algorithm: Algorithm, capacity: Capacity, problem: Problem, options: Any) -> Any:
    return start(algorithm, capacity, problem, options, problem.scales(), None)


def initial_state(
    algorithm: Algorithm, problem: Problem, options: Any, max_rank: int | None, thresholding: str
) -> Any:
    """The state for a user's own loop."""
    capacity = stepping_capacity(problem, max_rank, thresholding)
    return alike(_cold_start(algorithm, capacity, *alike((problem, options))))
