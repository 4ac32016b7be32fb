"""`minimize`: any sum of terms, by Douglas-Rachford splitting."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxsvt._base import blas
from jaxsvt._base.checks import concrete, parameter
from jaxsvt._base.explicit_axes import with_automatic_axes
from jaxsvt._base.loops import alike
from jaxsvt._base.optimisation import SMALL_ONCE
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress, reporting
from jaxsvt._base.tangents import differentiate_as, nan_derivative
from jaxsvt._base.tree import Tree, select, zeros_like
from jaxsvt._solvers.engine.loop import Loop, Run, check_limits, drive, first_run
from jaxsvt._solvers.engine.solution import Solution, described
from jaxsvt._solvers.engine.status import ADVICE, Status
from jaxsvt._solvers.splitting.derivative import with_derivatives
from jaxsvt._solvers.splitting.start import Start, begin, harmless, prepare, raise_faults
from jaxsvt._solvers.splitting.step import MinimizeState, splitting_step
from jaxsvt._terms.base import Term, precision
from jaxsvt._terms.objective import Objective

_FAILURES = Status.BAD_INPUT, Status.DIVERGED, Status.INFEASIBLE
_ADVICE = ADVICE | {
    Status.MAX_STEPS: (
        "Raise `max_steps`, or resume with `init=result`. If it has stalled, loosen `tol` or use "
        "float64, and check that the model has a minimum and that no `smooth` or `loss` has a kink."
    ),
    Status.DIVERGED: "The model has no minimum, or one of its functions gave NaN.",
    Status.BAD_INPUT: (
        "A known value is not finite, a weight is negative, `low` exceeds `high`, or an `of` is "
        "not linear. Call outside `jit` and `vmap` for an error that names the term."
    ),
}


class Minimum(Tree):
    """The result of `minimize`.

    Attributes:
        x: The minimiser: an array, or a pytree like `like`. It is zero if the input was bad or
            the iteration diverged.
        objective: The sum of the terms, in which constraints count as zero. It is NaN if the input
            was bad, the constraints contradict each other, or the iteration diverged.
        steps: Steps taken in this call.
        status: A `Status` code.
        state: The last state. Pass it, or the whole result, as `init` to resume.

    Examples:
        >>> from jaxsvt import minimize, terms
        >>> minimize(terms.fit([3.0, 0.5]), terms.sparse(1.0))
        Minimum(CONVERGED, ... steps, objective 2.6...)
    """

    x: Any
    objective: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    state: MinimizeState

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        def details() -> str:
            value = concrete(self.objective)
            return f"{self.steps} steps" + ("" if value is None else f", objective {value:.6g}")

        return described(self, details, _ADVICE)


@functools.partial(jit, quick_up_to=SMALL_ONCE, static_argnames="loop")
def _first_run(loop: Loop, start: Start, max_steps: Array) -> tuple[Run, Objective, Array]:
    state, faults = begin(start)
    bad = faults.any()
    return first_run(loop, state, bad, max_steps), harmless(start.objective, bad), faults


@differentiate_as(lambda state, objective: with_derivatives(lax.stop_gradient(state), objective))
def _implicit(state: MinimizeState, objective: Objective) -> tuple[Any, list[Any]]:
    return state.x, state.y


@functools.partial(jit, quick_up_to=SMALL_ONCE, static_argnames="implicit")
def _finish(implicit: bool, run: Run, given: Objective) -> Minimum:
    state, status = run.state, run.status
    failed = jnp.isin(status, jnp.array(_FAILURES, status.dtype))
    blunt = (status == int(Status.CONVERGED)) & ~state.found.resolved
    status = jnp.where(blunt, int(Status.PRECISION_LIMIT), status)

    # A failure's NaN must not reach the derivative of weights that its batch shares.
    objective, sound = harmless(given, failed), harmless(state.replace(history=None), failed)
    x, y = _implicit(sound, objective) if implicit else (sound.x, sound.y)
    values: list[Any] = [term.value(term.image(x)) for term in objective.smooth]
    for term, image, memory in zip(objective.proximal, y, sound.memory, strict=True):
        values.append(term.value(image, memory))
    value = jnp.where(failed, jnp.nan, jnp.asarray(sum(values), state.error.dtype))

    # Constraints on `x` itself are made to hold exactly. That leaves the derivative as it is.
    snapped = lax.stop_gradient(x)
    for term in lax.stop_gradient(objective).proximal:
        snapped = term.snap(snapped)
    x = jax.tree.map(lambda exact, a: exact + (a - lax.stop_gradient(a)), snapped, x)
    x = select(failed & (status != int(Status.INFEASIBLE)), zeros_like(x), x)
    x, value = nan_derivative((x, value), failed, given)
    return Minimum(x, value, run.steps, status, state)


def _always(state: MinimizeState, objective: Objective, tol: Array) -> Array:
    """A derivative needs the exact rank and active set, so the default `tol` is polished past."""
    return jnp.array(True)


def _starting_point(init: Any) -> Any:
    if isinstance(init, Solution):
        return init.x.dense()
    return init.state if isinstance(init, Minimum) else init


def minimize(
    *terms: Term,
    like: Any = None,
    tol: ArrayLike | None = None,
    max_steps: int = 5000,
    init: Any = None,
    grad: str | None = None,
    progress: Progress = False,
) -> Minimum:
    """Minimise a sum of `jaxsvt.terms`. There is no step size to choose.

    Works under `jit`, `vmap`, `scan`, `grad` and `jvp`. Derivatives of `.x` and `.objective` reach
    every array that a term was given or closes over. The unknown is held in full: for a large
    sparse matrix, use `solve`.

    Args:
        terms: From `jaxsvt.terms`, one by one or in lists.
        like: An array or a pytree of arrays, real or complex, shaped like the unknown. It is needed
            only if no `fit` or `equal` is without an `of`.
        tol: Converged means that the optimality conditions hold to this share of their terms, or to
            rounding error. By default 1e-8 in float64. In float32 it is 1e-5, and the steps go on
            while they gain digits, which derivatives need. Zero runs every step.
        max_steps: The most steps to take.
        init: An earlier result or state, to warm-start from or to resume, or a guess at `x`. A
            guess takes the place of the convex start of a penalty that is not convex.
        grad: `"implicit"`, the default, differentiates the optimality conditions, and gives NaN if
            their linear system cannot be solved. `"unrolled"` differentiates the steps.
        progress: True for a progress bar, or a function of `(step, error)`.

    Returns:
        A `Minimum`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsvt import minimize, terms
        >>> values = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 5)).at[1, 2].set(jnp.nan)
        >>> found = minimize(terms.fit(values), terms.low_rank(0.01), terms.bounds(0, None))
        >>> bool(found.converged), round(float(found.x[1, 2]), 1)
        (True, 6.0)
    """
    limit, bound, total = check_limits(grad, max_steps)
    start = prepare(terms, like, _starting_point(init))
    dtype = precision(start.origin)
    polishes = _always if tol is None and dtype != jnp.float64 else None
    loop = Loop(splitting_step, warmup=0, bound=bound, polish=polishes, reverts=False)
    if tol is None:
        tol = 1e-8 if dtype == jnp.float64 else 1e-5
    tol = lax.stop_gradient(parameter(tol, "tol", dtype))

    @with_automatic_axes
    def run(start: Start, tol: Array, limit: Array) -> Minimum:
        implicit = bound is None
        first, objective, faults = _first_run(
            loop, lax.stop_gradient(start) if implicit else start, limit
        )
        raise_faults(faults, objective)
        traced = concrete(first.status) is None
        with reporting(progress, total) as report:
            with blas.one_thread(not traced and jax.default_backend() == "cpu"):
                last = drive(loop, first, traced, report, objective, tol, limit)
        return _finish(implicit, last, start.objective)

    return run(*alike((start, tol, limit)))


_begin = with_automatic_axes(jit(begin, quick_up_to=SMALL_ONCE))
_step = with_automatic_axes(jit(splitting_step))


def minimize_init(*terms: Term, like: Any = None, init: Any = None) -> MinimizeState:
    """The state before the first `minimize_step`. The arguments are those of `minimize`.

    Under a trace, bad input gives a state whose `x` is NaN.

    Returns:
        A state with the iterate `x`, its `residual` and its `error`.

    Examples:
        >>> import jaxsvt
        >>> model = jaxsvt.terms.fit([[3.0, 0.0], [0.0, 0.5]]), jaxsvt.terms.low_rank(1.0)
        >>> state = jaxsvt.minimize_init(*model)
        >>> while state.error > 1e-5:
        ...     state = jaxsvt.minimize_step(state, *model)
        >>> abs(state.x).round(3).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """
    start = prepare(terms, like, _starting_point(init))
    state, faults = _begin(start)
    raise_faults(faults, start.objective)
    return state.replace(x=jax.tree.map(lambda a: jnp.where(faults.any(), jnp.nan, a), state.x))


def minimize_step(state: MinimizeState, *terms: Term) -> MinimizeState:
    """One pure step of `minimize`. The terms' arrays may change from step to step.

    `state.x` is the iterate, and `state.error` is what `minimize` compares with `tol`. Derivatives
    hold the step sizes and the weights of the acceleration constant.

    Args:
        state: From `minimize_init` or an earlier step.
        terms: Those given to `minimize_init`.

    Returns:
        The next state, with the same structure.

    Examples:
        >>> import jaxsvt
        >>> model = jaxsvt.terms.fit([[3.0, 0.0], [0.0, 0.5]]), jaxsvt.terms.low_rank(1.0)
        >>> first = jaxsvt.minimize_init(*model)
        >>> bool(jaxsvt.minimize_step(first, *model).error < first.error)
        True
    """
    if not isinstance(state, MinimizeState):
        raise ValueError(
            f"`state` must come from `minimize_init` or a result, not be a {type(state).__name__}."
        )
    objective = prepare(terms, state.x, None).objective
    ours, theirs = jax.eval_shape(Objective.images, objective, state.x), state.v
    if jax.tree.map(jnp.shape, ours) != jax.tree.map(jnp.shape, theirs):
        raise ValueError("`state` is from other terms. Make one for these with `minimize_init`.")
    return _step(*alike((state, objective)))
