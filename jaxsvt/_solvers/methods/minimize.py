"""`minimize`: any sum of terms, by Douglas-Rachford splitting and then Newton's method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxsvt._base import blas
from jaxsvt._base.checks import concrete, parameter, weights
from jaxsvt._base.explicit_axes import with_automatic_axes
from jaxsvt._base.loops import alike
from jaxsvt._base.optimisation import SMALL_ONCE
from jaxsvt._base.programs import jit
from jaxsvt._base.progress import Progress, reporting
from jaxsvt._base.tangents import differentiate_as, known_as, nan_derivative
from jaxsvt._base.tree import Tree, select, zeros_like
from jaxsvt._solvers.engine.loop import RUNNING, Loop, Run, check_limits, drive, first_run
from jaxsvt._solvers.engine.solution import Solution, described
from jaxsvt._solvers.engine.status import ADVICE, Status
from jaxsvt._solvers.splitting.derivative import with_derivatives
from jaxsvt._solvers.splitting.newton import Refinement, newton_step
from jaxsvt._solvers.splitting.resolution import is_resolved
from jaxsvt._solvers.splitting.start import Start, begin, harmless, prepare, raise_faults
from jaxsvt._solvers.splitting.step import MinimizeState, exact_step, splitting_step
from jaxsvt._terms.base import Term, precision
from jaxsvt._terms.objective import Objective

_PATIENCE = 500  # Steps of the splitting, after which Newton's method takes over a convex model.
_NEWTON_STEPS = 200  # The most of those. Each may cost as much as hundreds of the others.
_NEWTON = Loop(newton_step, warmup=0, reverts=False)
_FAILURES = Status.BAD_INPUT, Status.DIVERGED, Status.INFEASIBLE, Status.UNBOUNDED
_ADVICE = ADVICE | {
    Status.MAX_STEPS: (
        "Raise `max_steps`, or resume with `init=result`. If it has stalled, loosen `tol` or use "
        "float64, and check that the model has a minimum and that no `smooth` or `loss` has a kink."
    ),
    Status.DIVERGED: "One of the model's functions gave NaN, or it has no minimum.",
    Status.PRECISION_LIMIT: (
        "A penalty or a part of the answer is lost in rounding. Subtract the mean of the data and "
        "of any features, raise a very weak penalty, or use float64."
    ),
    Status.BAD_INPUT: (
        "A known value is not finite, a weight is negative, `low` exceeds `high`, or an `of` is "
        "not linear. Call outside `jit` and `vmap` for an error that names the term."
    ),
}


class Minimum(Tree):
    """The result of `minimize`.

    Attributes:
        x: The minimiser: an array, or a pytree like `like`. It is zero if the input was bad, the
            model is unbounded, or the iteration diverged.
        objective: The sum of the terms, in which constraints count as zero. It is NaN in those
            cases, and if the constraints contradict each other.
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
def _first_run(
    loop: Loop, start: Start, tol: Array, limit: Array
) -> tuple[Run, Objective, Array, Array]:
    """The splitting's run, a safe objective, the terms' faults, and the splitting's last step."""
    state, faults = begin(start)
    bad = faults.any()
    convex = all(term.is_convex and term.is_exact for term in start.objective.proximal)
    until = jnp.minimum(limit, _PATIENCE) if convex else limit
    # Without a `tol` every step is run. An implicit derivative needs the last one to be Newton's.
    until = jnp.where(tol > 0, until, limit - int(loop.bound is None))
    return first_run(loop, state, bad, until), harmless(start.objective, bad), faults, until


@functools.partial(jit, quick_up_to=SMALL_ONCE)
def _handed_over(run: Run, objective: Objective, tol: Array, limit: Array) -> tuple[Run, Array]:
    """The run of Newton's method, which goes on unless the splitting failed, and its last step."""
    ended = jnp.isin(run.status, jnp.array([Status.CONVERGED, Status.MAX_STEPS], jnp.int32))
    status = jnp.where(run.steps < limit, RUNNING, int(Status.MAX_STEPS))
    tol = jnp.where(tol > 0, tol, _default_tol(tol.dtype))
    state = Refinement.start(run.state, objective, tol)
    run = Run(
        state, jnp.where(ended, status, run.status), run.steps, run.saturated_steps, None, None
    )
    return alike((run, run.steps + jnp.minimum(limit - run.steps, _NEWTON_STEPS)))


@differentiate_as(lambda state, objective: with_derivatives(lax.stop_gradient(state), objective))
def _implicit(state: Refinement, objective: Objective) -> tuple[Any, list[Any]]:
    return state.x, state.y


@functools.partial(jit, quick_up_to=SMALL_ONCE, static_argnames="implicit")
def _finish(
    implicit: bool, rough: MinimizeState, run: Run, given: Objective, tol: Array
) -> Minimum:
    status = jnp.where(run.status == int(Status.CONVERGED), run.state.verdict, run.status)
    resolved = is_resolved(lax.stop_gradient(given), run.state.x, run.state.multipliers)
    trusted = status == int(Status.CONVERGED)
    status = jnp.where(trusted & ~resolved, int(Status.PRECISION_LIMIT), status)
    trusted &= resolved
    status = jnp.where(trusted & (tol == 0), int(Status.MAX_STEPS), status)
    failed = jnp.isin(status, jnp.array(_FAILURES, status.dtype))

    # A failure's NaN must not reach the derivative of weights that its batch shares.
    objective, refined = harmless((given, run.state), failed)
    x, y = _implicit(refined, objective)
    if not implicit:
        # Newton's last step has the implicit derivative, whatever steps led up to it.
        unrolled = refined.age == 0
        x, y = select(unrolled, harmless((rough.x, rough.y), failed), (x, y))
        trusted |= unrolled & ~failed
    fixed = lax.stop_gradient(objective)
    values: list[Any] = [term.value(term.image(objective.clipped(x))) for term in objective.smooth]
    for term, image, multiplier in zip(objective.proximal, y, refined.multipliers, strict=True):
        values.append(term.value(image, multiplier))
    value = jnp.where(failed, jnp.nan, jnp.asarray(sum(values), tol.dtype))

    # Constraints on entries of `x` are made to hold exactly.
    snapped = lax.stop_gradient(x)
    for term, multiplier in zip(fixed.proximal, refined.multipliers, strict=True):
        snapped = term.snap(snapped, multiplier)
    x = known_as(snapped, x)
    x = select(failed & (status != int(Status.INFEASIBLE)), zeros_like(x), x)
    x, value = nan_derivative((x, value), ~trusted, given)
    return Minimum(x, value, run.steps, status, run.state.written_to(rough))


def _default_tol(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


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
            rounding error, and that each leaf and each matrix of a stack is within `100 tol` of its
            own size. By default 1e-5 in float32 and 1e-8 in float64. Zero runs every step.
        max_steps: The most steps to take.
        init: An earlier result or state, to warm-start from or to resume, or a guess at `x`. A
            guess takes the place of the convex start of a penalty that is not convex.
        grad: `"implicit"`, the default, differentiates the optimality conditions, and gives NaN
            unless they have been verified. `"unrolled"` differentiates the steps, and so suits a
            run that `max_steps` cuts short.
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
    implicit = bound is None
    step = splitting_step if implicit else exact_step
    loop = Loop(step, warmup=0, bound=bound, polish=polishes, reverts=False)
    tol = lax.stop_gradient(parameter(_default_tol(dtype) if tol is None else tol, "tol", dtype))

    @with_automatic_axes
    def run(start: Start, tol: Array, limit: Array) -> Minimum:
        given = lax.stop_gradient(start) if implicit else start
        first, objective, faults, until = _first_run(loop, given, tol, limit)
        raise_faults(faults, objective)
        traced = concrete(first.status) is None
        with reporting(progress, total) as report:
            with blas.one_thread(not traced and jax.default_backend() == "cpu"):
                rough = drive(loop, first, traced, report, objective, tol, until)
                reached, fixed = lax.stop_gradient((rough, objective))
                last, until = _handed_over(reached, fixed, tol, limit)
                last = drive(_NEWTON, last, traced, report, fixed, last.state.tol, until)
        return _finish(implicit, rough.state, last, start.objective, tol)

    return run(*alike((start, tol, limit)))


_begin = with_automatic_axes(jit(begin, quick_up_to=SMALL_ONCE))
_step = with_automatic_axes(jit(exact_step))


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


def _inverse_steps(step_size: ArrayLike, like: Array) -> Array:
    steps = weights(step_size, "step_size", positive=True).astype(like.dtype)
    if steps.shape not in ((), like.shape):
        raise ValueError(
            f"`step_size` has shape {steps.shape}. Give one number, or one for each of the "
            f"{len(like)} terms other than `fit` and `smooth`."
        )
    return jnp.broadcast_to(1 / steps, like.shape)


def minimize_step(
    state: MinimizeState, *terms: Term, step_size: ArrayLike | None = None
) -> MinimizeState:
    """One pure step of the splitting, with its own derivative. Terms may change between steps.

    `state.x` is the iterate, and `state.error` is the residual of the optimality conditions. To
    have the answer verified, pass the state to `minimize` as `init`.

    Args:
        state: From `minimize_init` or an earlier step.
        terms: Those given to `minimize_init`.
        step_size: That of the proximal maps: one number, or one for each term other than `fit` and
            `smooth`. It can be learned. Without it the steps are adapted and accelerated.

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
    rho = None if step_size is None else _inverse_steps(step_size, state.sizes.rho)
    return _step(*alike((state, objective, rho)))
