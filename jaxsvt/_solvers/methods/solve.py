"""`solve`: the nuclear-norm fit by the fastest route, with offsets if they are wanted."""

import functools
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.batching import LARGE_BATCH
from jaxsvt._base.checks import nan_unless, parameter
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.progress import Progress
from jaxsvt._native import uses_native_kernels
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import penalised
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, check_problem
from jaxsvt._solvers.engine.capacity import SMALL_SIDE, SMALL_SIZE, last_capacity
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.loss import Loss, LossFunction
from jaxsvt._solvers.engine.offsets import NO_OFFSETS, OffsetModel
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.methods.fpc import fpc
from jaxsvt._solvers.splitting.least_squares import splitting_step
from jaxsvt._solvers.steps.continuation import resume_stage
from jaxsvt._solvers.steps.descent import FIRST_STAGE, descent_step
from jaxsvt._solvers.steps.exchange import any_descent_step, is_resolved, takes_exchange
from jaxsvt._solvers.steps.newton import NewtonState, damped, first_radius, newton_step
from jaxsvt._solvers.steps.precision import is_recovered, is_sharp
from jaxsvt._solvers.steps.proximal import first_step_size
from jaxsvt._solvers.steps.solve_state import SolveState, Splitting
from jaxsvt._threshold.subspace import Capacity

Sides = bool | Literal["rows", "columns"]
_SIDES = {False: None, True: (True, True), "rows": (True, False), "columns": (False, True)}
_SINGLE_TOL, _DOUBLE_TOL = 1e-5, 1e-8
_PATIENCE = 2  # The descent between two saturated steps removes what was only sampling error.
_THIN = 10  # The descent wins while the shorter side is this many times the width of its factors.
_RECOVERED = 4  # The misfit of a matrix that is recovered, in eps times the norm of the data.


def select_method(
    problem: Problem,
    *,
    max_rank: int | None = None,
    offsets: Sides = False,
    loss: LossFunction | None = None,
    batch: int = 1,
) -> Literal["descent", "splitting"]:
    """The method that `solve` runs with these arguments, under `vmap` over a `batch` of them.

    Outside a trace the rank capacity of a large matrix starts small, and the descent runs until
    the rank outgrows it. To ask how such a solve ended, pass `max_rank=len(solution.x.s)`.

    This is apart from `solve(method=...)`, which says how to threshold. With `method="newton"` or
    `grad="unrolled"`, `solve` runs `fpc`.

    Args:
        problem: From `masked`, `entries` or `linear`.
        max_rank: As for `solve`.
        offsets: As for `solve`.
        loss: As for `solve`.
        batch: The number of problems that `vmap` maps over.

    Returns:
        `"splitting"`, which is Douglas-Rachford splitting, for a plain fit to a `masked` matrix
        that may have any rank. Otherwise `"descent"`: conjugate gradients on the factors, with a
        thresholding between descents. That takes far fewer SVDs, so it also runs a large batch of
        small matrices that the native kernels cannot serve.

    Examples:
        >>> import numpy as np, jaxsvt
        >>> problem = jaxsvt.masked(np.ones((300, 200)))
        >>> jaxsvt.select_method(problem), jaxsvt.select_method(problem, max_rank=20)
        ('splitting', 'descent')
    """
    check_problem(problem)
    m, n = problem.shape
    plain = problem.is_whole and not _sides(offsets) and loss in (None, optax.l2_loss)
    small = min(m, n) <= SMALL_SIDE and m * n <= SMALL_SIZE
    any_rank = last_capacity(problem, max_rank, "auto").limit == min(m, n)
    slow_svds = small and batch >= LARGE_BATCH and (problem.is_complex or not uses_native_kernels())
    return "splitting" if plain and any_rank and not slow_svds else "descent"


class _SolveOptions(NamedTuple):
    mu: Array
    tol: Array
    model: OffsetModel
    loss: Loss | None


def _start(problem: Problem, options: _SolveOptions, blank: State) -> SolveState:
    assert isinstance(blank.x, LowRank)
    model, scales, unexplained = options.model, blank.scales, blank.residual
    offsets = None
    if any(model.sides):
        offsets = model.start(problem, blank.misfit(problem))
        unexplained = scales.relative(scales.norm(blank.misfit(model.without(offsets, problem))))
    return SolveState(
        **vars(blank.replace(search=blank.search.replace(rank=blank.x.rank))),
        mu=jnp.maximum(FIRST_STAGE * unexplained * scales.spectral_guess, options.mu),
        mu_final=options.mu,
        delta=first_step_size(problem, scales),
        tol=options.tol,
        model=model,
        offsets=offsets,
        recursive_residual=problem.b,
        stage_steps=jnp.int32(0),
        splitting=None,
    )


def _resume(fresh: SolveState, earlier: SolveState, same: Array) -> SolveState:
    same &= fresh.mu_final == earlier.mu_final
    steps = jnp.where(same, earlier.stage_steps, jnp.minimum(earlier.stage_steps, 1))
    return resume_stage(fresh, earlier).replace(tol=fresh.tol, model=fresh.model, stage_steps=steps)


def _derivative(
    answer: Answer, state: SolveState, problem: Problem, options: _SolveOptions, tol: Array
) -> Answer:
    mu, _, model, loss = options
    residual, in_factors = state.recursive_residual, takes_exchange(problem)
    return penalised(answer, state, problem, mu, tol, model, residual, loss, in_factors)


def _trusted(state: SolveState, problem: Problem, tol: Array) -> Array:
    misfit = state.scales.norm(state.recursive_residual)
    if takes_exchange(problem):
        sharp = is_resolved(state, problem)
    else:
        sharp = is_sharp(state, problem) & state.is_resolved(problem)
    return sharp | is_recovered(state, problem, misfit, _RECOVERED)


_LOOP = Loop(any_descent_step, _PATIENCE, warmup=0, reverts=False)
_DESCENT = Algorithm(_start, _LOOP, _resume, _derivative, _trusted)


def _start_with_splitting(problem: Problem, options: _SolveOptions, blank: State) -> SolveState:
    splitting = Splitting.blank(problem.shape, problem.dtype, blank.search.capacity)
    return _start(problem, options, blank).replace(splitting=splitting)


def _resume_splitting(fresh: SolveState, earlier: SolveState, same: Array) -> SolveState:
    assert earlier.splitting is not None
    old, ratio = earlier.splitting, earlier.scales.unit / fresh.scales.unit
    same &= fresh.mu_final == earlier.mu_final
    splitting = old.replace(
        v=old.v * ratio,
        y=old.y * ratio,
        needs_svd=old.needs_svd & same,
        iterations=jnp.where(same, old.iterations, jnp.minimum(old.iterations, 1)),
    )
    return _resume(fresh, earlier, same).replace(splitting=splitting)


def _step(state: SolveState, problem: Problem) -> SolveState:
    return (splitting_step if state.search.capacity.last else descent_step)(state, problem)


def _thin_then_last(usual: list[Capacity], traced: bool) -> list[Capacity]:
    """Splitting takes the place of all but the thin capacities, and under a trace of those too."""
    *smaller, last = usual
    thin = [c for c in smaller if _THIN * c.width < last.width]
    return [last] if traced else [*thin, last]


def _needs_polishing(state: SolveState, problem: Problem, tol: Array) -> Array:
    return state.is_ill_conditioned & state.search.capacity.last & (tol <= _SINGLE_TOL)


_SPLITTING = _DESCENT.looping(step=_step, polish=_needs_polishing, polish_budget=(2, 0))._replace(
    start=_start_with_splitting, resume=_resume_splitting, plan=_thin_then_last
)
_METHODS = {"descent": _DESCENT, "splitting": _SPLITTING}


def _start_with_loss(problem: Problem, options: _SolveOptions, blank: State) -> NewtonState:
    assert options.loss is not None
    local, radius = options.loss.near(problem.apply(blank.x), problem), first_radius(problem)
    squares, _ = local.squares(problem, damped(local, radius, blank.error, problem))
    state = _start(squares, options, blank.replace(scales=squares.scales()))
    # The model's own mean could be far too long a step.
    state = state.replace(scales=blank.scales, offsets=optax.tree.zeros_like(state.offsets))
    return NewtonState(**vars(state), loss=options.loss, radius=radius)


def _resume_with_loss(fresh: NewtonState, earlier: NewtonState, same: Array) -> SolveState:
    return _resume(fresh, earlier.replace(loss=fresh.loss), same)


def _trusted_with_loss(state: NewtonState, problem: Problem, tol: Array) -> Array:
    local = state.near(problem)
    squares, residual = local.squares(problem, damped(local, state.radius, state.error, problem))
    return _trusted(
        state.replace(scales=squares.scales(), recursive_residual=residual), squares, tol
    )


_WITH_LOSS = _DESCENT.looping(step=newton_step, reverts=True)._replace(
    start=_start_with_loss, resume=_resume_with_loss, trusted=_trusted_with_loss
)


def _sides(offsets: Any) -> tuple[bool, bool] | None:
    if not isinstance(offsets, bool | np.bool_ | str) or offsets not in _SIDES:
        raise ValueError(f'`offsets` must be a bool, "rows" or "columns", but it is {offsets!r}.')
    return _SIDES[offsets]


def _model(offsets: Any, penalty: ArrayLike, problem: Problem) -> OffsetModel:
    sides, checked = _sides(offsets), parameter(penalty, "offset_penalty", problem.dtype)
    return OffsetModel(checked, sides) if sides else NO_OFFSETS


def solve(
    problem: Problem,
    mu: ArrayLike,
    *,
    offsets: Sides = False,
    offset_penalty: ArrayLike = 0.0,
    loss: LossFunction | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 1000,
    max_rank: int | None = None,
    init: Init = None,
    grad: str | None = None,
    progress: Progress = False,
    method: str = "auto",
) -> Solution:
    """Minimise `mu‖X‖_* + ½‖A(X) - b‖²`.

    Works under `jit`, `vmap`, `grad` and `jvp`. All solvers share the keywords from `tol` on.

    Args:
        problem: From `masked`, `entries` or `linear`.
        mu: The penalty, in the data's units. From `‖A*(b)‖₂` upwards the answer is zero.
        offsets: True, `"rows"` or `"columns"` fits `X = L + mean + a[:, None] + c`, where only `L`
            pays `mu`. `.x` is the whole of `X`, and `.offsets` is `(mean, a, c)`.
        offset_penalty: The offsets pay `½ offset_penalty (‖a‖² + ‖c‖²)`. The mean is free.
        loss: A smooth, convex, elementwise `loss(prediction, target)`, such as `optax.huber_loss`.
            Its weighted sum replaces the square. Derivatives reach the arrays that it closes over.
            It needs real data.
        tol: Converged means that the optimality conditions hold to this share of `mu`, or to
            rounding error. By default 1e-5 in float32 and 1e-8 in float64. Zero runs every step.
        max_steps: The most steps to take.
        max_rank: The most components to keep. By default the rank is found.
        init: An earlier solution or state, to warm-start from or to resume; or a guess at `X`, as
            an array or a `LowRank`.
        grad: `"implicit"`, the default, differentiates the optimality conditions. `"unrolled"`
            differentiates the steps, which here are those of `fpc`, at its default `tol`.
        progress: True for a progress bar, or a function of `(step, error)`.
        method: How to threshold; `"newton"` takes no SVD in the loop, and here runs `fpc`.

    Returns:
        A `Solution`.

    Examples:
        >>> import jax.numpy as jnp, jaxsvt
        >>> values = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 5)).at[1, 2].set(jnp.nan)
        >>> solution = jaxsvt.solve(jaxsvt.masked(values), 0.01)
        >>> bool(solution.converged), round(float(solution.x.at(1, 2)), 1)
        (True, 6.0)
    """
    check_problem(problem)
    model, loss = _model(offsets, offset_penalty, problem), None if loss is optax.l2_loss else loss
    shared: dict[str, Any] = dict(max_steps=max_steps, max_rank=max_rank, init=init, grad=grad)
    shared |= dict(progress=progress, method=method)
    if grad == "unrolled" or method == "newton":
        if any(model.sides) or loss is not None:
            name = "`offsets` go" if loss is None else "`loss` goes"
            raise ValueError(f'{name} with neither `grad="unrolled"` nor `method="newton"`.')
        return fpc(problem, mu, tol=tol, **shared)
    if tol is None:
        tol = _DOUBLE_TOL if problem.real_dtype == jnp.float64 else _SINGLE_TOL
    mu = parameter(mu, "mu", problem.dtype, beside=problem.b)
    closure = None
    if loss is not None:
        closure = Loss.of(loss, problem)
        mu = nan_unless(closure.check(problem), mu)
    options = _SolveOptions(mu, parameter(tol, "tol", problem.dtype), model, closure)
    ask = functools.partial(select_method, problem, max_rank=max_rank, offsets=offsets, loss=loss)
    algorithm = _METHODS[ask()] if loss is None else _WITH_LOSS
    if ask(batch=LARGE_BATCH) != ask():  # Only the loop gets to see the size of a batch.
        algorithm = algorithm.looping(batch_step=descent_step)
    algorithm = algorithm._replace(uses_metric=takes_exchange(problem) and loss is None)
    return run(algorithm, problem, options, tol=tol, **shared)
