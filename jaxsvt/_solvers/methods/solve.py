"""`solve`: the nuclear-norm fit by the fastest route, with offsets if they are wanted."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxsvt._base.checks import parameter
from jaxsvt._base.progress import Progress
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import penalised
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm, Init, Shortcut, check_problem
from jaxsvt._solvers.engine.driver import run
from jaxsvt._solvers.engine.loss import Loss, LossFunction
from jaxsvt._solvers.engine.offsets import NO_OFFSETS, OffsetModel
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.methods.fpc import fpc
from jaxsvt._solvers.steps.continuation import first_stage, resume_stage
from jaxsvt._solvers.steps.descent import SolveState, descent_step
from jaxsvt._solvers.steps.newton import NewtonState, damped, first_radius, newton_step
from jaxsvt._solvers.steps.precision import is_recovered, is_sharp
from jaxsvt._solvers.steps.proximal import first_step_size
from jaxsvt._solvers.steps.splitting import joined, split, splitting_step, suits

_SIDES = {False: None, True: (True, True), "rows": (True, False), "columns": (False, True)}


class _SolveOptions(NamedTuple):
    mu: Array
    tol: Array
    model: OffsetModel
    loss: Loss | None


def _start(problem: Problem, options: _SolveOptions, blank: State) -> SolveState:
    model, delta = options.model, first_step_size(problem, blank.scales)
    offsets = model.start(problem, blank.misfit(problem))
    centred = model.without(offsets, problem)
    fields = first_stage(centred, blank, options.mu, delta, 0.25, steps=3)
    fields |= dict(tol=options.tol, lowered=jnp.array(True), carried=blank.misfit(centred))
    return SolveState(**fields, model=model, offsets=offsets)


def _resume(fresh: SolveState, earlier: SolveState, same: Array) -> SolveState:
    return resume_stage(fresh, earlier).replace(tol=fresh.tol, model=fresh.model)


def _derivative(
    answer: Answer, state: SolveState, problem: Problem, options: _SolveOptions, tol: Array
) -> Answer:
    mu, _, model, loss = options
    return penalised(answer, state, problem, mu, tol, model, state.carried, loss)


def _trusted(state: SolveState, problem: Problem, tol: Array) -> Array:
    return is_sharp(state, problem) | is_recovered(
        state, problem, state.scales.norm(state.carried), 4
    )


_SOLVE = Algorithm(
    _start, descent_step, _resume, _derivative, patience=2, trusted=_trusted, rehearsals=0
)
_DENSE = _SOLVE._replace(shortcut=Shortcut(suits, split, splitting_step, joined))


def _start_with_loss(problem: Problem, options: _SolveOptions, blank: State) -> NewtonState:
    assert options.loss is not None
    local, radius = options.loss.near(problem.apply(blank.x), problem), first_radius(problem)
    squares, _ = local.squares(problem, damped(local, radius, problem))
    state = _start(squares, options, blank.replace(scales=squares.scales()))
    # The model's own mean could be far too long a step.
    state = state.replace(scales=blank.scales, offsets=optax.tree.zeros_like(state.offsets))
    return NewtonState(**vars(state), loss=options.loss, radius=radius)


def _resume_with_loss(fresh: NewtonState, earlier: NewtonState, same: Array) -> SolveState:
    return _resume(fresh, earlier.replace(loss=fresh.loss), same)


def _trusted_with_loss(state: NewtonState, problem: Problem, tol: Array) -> Array:
    local = state.near(problem)
    squares, residual = local.squares(problem, damped(local, state.radius, problem))
    return _trusted(state.replace(scales=squares.scales(), carried=residual), squares, tol)


_WITH_LOSS = _SOLVE._replace(
    start=_start_with_loss, step=newton_step, resume=_resume_with_loss, trusted=_trusted_with_loss
)


def _model(offsets: Any, penalty: ArrayLike, problem: Problem) -> OffsetModel:
    if not isinstance(offsets, bool | np.bool_ | str) or offsets not in _SIDES:
        raise ValueError(f'`offsets` must be a bool, "rows" or "columns", but it is {offsets!r}.')
    checked = parameter(penalty, "offset_penalty", problem.dtype)
    return OffsetModel(checked, sides) if (sides := _SIDES[offsets]) else NO_OFFSETS


def solve(
    problem: Problem,
    mu: ArrayLike,
    *,
    offsets: bool | Literal["rows", "columns"] = False,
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
        init: An earlier solution or state, to warm-start from or to resume.
        grad: `"implicit"`, the default, differentiates the optimality conditions. `"unrolled"`
            differentiates the steps, which here are those of `fpc`, at its default `tol`.
        progress: True for a progress bar, or a function of `(step, error)`.
        method: How to threshold; `"newton"` takes no SVD in the loop, and here runs `fpc`.

    Example:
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
        tol = 1e-8 if problem.real_dtype == jnp.float64 else 1e-5
    mu = parameter(mu, "mu", problem.dtype, beside=problem.b)
    bound = None if loss is None else Loss.of(loss, problem)
    options = _SolveOptions(mu, parameter(tol, "tol", problem.dtype), model, bound)
    plain = _DENSE if problem.is_whole and not any(model.sides) else _SOLVE
    return run(plain if loss is None else _WITH_LOSS, problem, options, tol=tol, **shared)
