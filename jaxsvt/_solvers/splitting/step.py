"""Over-relaxed Douglas-Rachford splitting for `f(x) + Σ gᵢ(Lᵢx)`, which is ADMM on `yᵢ = Lᵢx`.

    vᵢ ← vᵢ + α (Lᵢx - yᵢ),    then Anderson's extrapolation
    yᵢ = prox(vᵢ, 1/ρᵢ)
    x  = argmin f(x) + Σ ρᵢ/2 ‖Lᵢx - (2yᵢ - vᵢ)‖²

The multiplier `λᵢ = ρᵢ (vᵢ - yᵢ)` is a subgradient of `gᵢ` at `yᵢ`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.batching import worst
from jaxsvt._base.loops import alike
from jaxsvt._base.reductions import stacked
from jaxsvt._base.tree import add_scaled, scale, select, subtract, zeros_like
from jaxsvt._solvers.engine.state import Iterate
from jaxsvt._solvers.splitting.anderson import History, extrapolate
from jaxsvt._solvers.splitting.optimality import Optimality, Point, optimality
from jaxsvt._solvers.splitting.scales import ModelScales
from jaxsvt._solvers.splitting.step_sizes import RELAXATION, StepSizes, rebalanced
from jaxsvt._solvers.splitting.subproblem import Subproblem, update
from jaxsvt._terms.objective import Objective

_WORK = 1024  # A step may take a full SVD, so the first pause for Ctrl-C comes early.
_CONVEX_ENOUGH = 1e-3  # The error at which a convex start hands over to the model itself.


class MinimizeState(Iterate):
    """The state of `minimize`. Its lists have an entry for each term with a proximal map.

    Attributes:
        x: The iterate.
        error: The relative residual of the optimality conditions.
        residual: The part of it that says how far `x` is from meeting the constraints.
    """

    x: Any
    v: list[Any]
    y: list[Any]
    memory: list[Any]
    scaling: Any  # The preconditioner for the update of `x`.
    sizes: StepSizes
    history: History
    scales: ModelScales
    age: Array
    error: Array
    relaxed: Array  # Whether the terms that are not convex still have convex stand-ins.
    found: Optimality

    @property
    def residual(self) -> Array:
        return self.found.primal

    @property
    def multipliers(self) -> list[Any]:
        return list(map(scale, self.sizes.rho, subtract(self.v, self.y)))

    @property
    def infeasible(self) -> Array:
        return self.found.contradiction

    @property
    def work(self) -> int:
        return _WORK


def first_state(objective: Objective, scales: ModelScales, x: Any, relaxed: bool) -> MinimizeState:
    v, dtype = objective.images(x), scales.length.dtype
    return MinimizeState(
        x=x,
        v=v,
        y=v,
        memory=[term.first_memory(a) for term, a in zip(objective.proximal, v, strict=True)],
        scaling=jax.tree.map(lambda a: jnp.full(a.shape, lax.rsqrt(scales.curvature)), x),
        sizes=StepSizes.start(scales, *lax.stop_gradient((v, zeros_like(v)))),
        history=History.start(v, dtype),
        scales=scales,
        age=jnp.int32(0),
        relaxed=jnp.array(relaxed and not all(term.is_convex for term in objective.proximal)),
        found=Optimality.unknown(scales),
        error=jnp.full((), jnp.inf, dtype),
    )


def subproblem(objective: Objective, sizes: StepSizes, z: list[Any]) -> Subproblem:
    return Subproblem(objective, sizes.rho, z, eps(sizes.rho.dtype) * sizes.shared)


def _under(state: MinimizeState, rho: Array) -> MinimizeState:
    """The same `y` and multipliers, under a new ρ."""
    ratios = state.sizes.rho / rho - 1
    v = list(map(add_scaled, state.v, ratios, subtract(state.v, state.y)))
    history = state.history.restarted((ratios != 0).any())
    return state.replace(v=v, sizes=state.sizes.replace(rho=rho), history=history)


def _retuned(
    state: MinimizeState, objective: Objective, concavity: Array, adapts: bool
) -> MinimizeState:
    """At the end of a window, with a new preconditioner, and new step sizes if it `adapts` them."""
    due = state.age >= state.sizes.due

    def retune(state: MinimizeState, objective: Objective, concavity: Array) -> Any:
        old, scales, size = state.sizes, state.scales, state.found.size
        sizes = rebalanced(old, scales, state.y, state.multipliers, concavity, size, state.age)
        sizes = sizes if adapts else sizes.replace(rho=old.rho, shared=old.shared)
        scaling = subproblem(objective, sizes, state.y).preconditioner(state.x, sizes.shared)
        return select(due, (sizes, scaling), keep(state))

    def keep(state: MinimizeState, *_: Any) -> Any:
        return state.sizes, state.scaling

    inputs = alike(lax.stop_gradient((state.replace(history=None), objective, concavity)))
    sizes, scaling = lax.cond(worst(due), retune, keep, *inputs)
    state = state.replace(sizes=sizes.replace(rho=state.sizes.rho), scaling=scaling)
    return _under(state, sizes.rho) if adapts else state


def splitting_step(
    state: MinimizeState, objective: Objective, exact: bool = False, given: Array | None = None
) -> MinimizeState:
    """One step. Only if it is `exact` are its parts solved to rounding error, and differentiable.

    With a `given` ρ it is the plain step, which is neither adapted nor accelerated.
    """
    if given is not None:
        state = _under(state, given)
    rho, scales, dtype = state.sizes.rho, state.scales, state.error.dtype

    residuals = scale(RELAXATION, subtract(objective.images(state.x), state.y))
    v, history = add_scaled(state.v, 1, residuals), state.history
    if given is not None:
        history = history.restarted(jnp.array(True), -1)
    elif v:
        convex = all(term.is_convex and term.is_exact for term in objective.proximal)
        metric = scales.inverse_unit * jnp.sqrt(rho)  # That in which the step is nonexpansive.
        v, history = extrapolate(history, v, residuals, metric, convex)

    parts = zip(objective.proximal, v, 1 / rho, state.memory, strict=True)
    found = [term.warm_prox(a, step, last, state.relaxed, exact) for term, a, step, last in parts]
    y, memory = [p.y for p in found], [p.memory for p in found]
    state = state.replace(v=v, y=y, memory=memory, history=history)
    state = _retuned(state, objective, stacked((p.concavity for p in found), dtype), given is None)

    sizes, reflected = state.sizes, subtract(scale(2, y), state.v)
    problem = subproblem(objective, sizes, reflected)
    x, indefinite = update(problem, state.x, state.scaling, scales.inverse_unit, exact)

    inexact = stacked((p.error for p in found), dtype)
    point = Point(x, state.v, y, inexact, sizes.rho)
    measured = optimality(*lax.stop_gradient((objective, scales, point, state.scaling)))
    error = jnp.maximum(measured.primal, measured.dual)
    handed_over = state.relaxed & (error < _CONVEX_ENOUGH)
    due = jnp.where(handed_over, 1, sizes.due)  # The windows start again, for the new terms.
    return state.replace(
        x=x,
        sizes=sizes.replace(indefinite=sizes.indefinite | indefinite, due=due),
        history=state.history.restarted(handed_over, -1),
        age=jnp.where(handed_over, 0, state.age) + 1,
        relaxed=state.relaxed & ~handed_over,
        found=measured,
        error=jnp.where(state.relaxed, jnp.maximum(error, 1), error),
    )


def exact_step(
    state: MinimizeState, objective: Objective, rho: Array | None = None
) -> MinimizeState:
    return splitting_step(state, objective, True, rho)
