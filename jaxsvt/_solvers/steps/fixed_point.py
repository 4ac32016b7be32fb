"""The iteration of `fpc`, which `bregman` runs too: proximal steps at a falling penalty."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.lowrank import Product
from jaxsvt._base.operands import Sum
from jaxsvt._base.tree import Tree, static
from jaxsvt._problems import Problem
from jaxsvt._solvers.derivatives.penalised import determined
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.steps.continuation import (
    Penalised,
    first_stage,
    least_penalty,
    next_stage,
    overall,
)
from jaxsvt._solvers.steps.momentum import nesterov
from jaxsvt._solvers.steps.precision import Stagnation, is_sharp
from jaxsvt._solvers.steps.proximal import (
    Momentum,
    Step,
    accelerated_step,
    optimality,
    proximal_step,
)
from jaxsvt._threshold import Search, probe
from jaxsvt._threshold.subspace import Capacity, decompose

STAGE_STEPS = 500
S = TypeVar("S", bound="FPCState")
# The factor on `mu` at each stage, and the error that ends a stage: the paper's, and with momentum.
# There larger drops let in components that only have to be removed again.
_PLAIN_FACTOR, _PLAIN_TOL = 0.25, 0.02
_ACCELERATED_FACTOR, _ACCELERATED_TOL = 0.7, 0.12
# After so many stagnant steps their mean counts, and is zero below this fraction of the rounding.
_AVERAGED_STEPS, _NO_DRIFT = 8, 1 / 3000


class FPCState(Penalised):
    """Besides what every state holds: the stage's `mu`, `mu_final` and the step size `delta`."""

    momentum: Momentum | None  # None for the paper's plain iteration.
    stage_steps: Array
    xtol: Array | None
    gtol: Array | None
    stagnation: Stagnation


class FPCOptions(Tree):
    mu: Array
    delta: Array | None
    xtol: Array | None
    gtol: Array | None
    continuation: bool = static()


def start(problem: Problem, options: FPCOptions, blank: State) -> FPCState:
    plain = options.delta is not None
    delta = divide(1, blank.scales.mean) if options.delta is None else options.delta
    share = (_PLAIN_FACTOR if plain else _ACCELERATED_FACTOR) if options.continuation else 0.0
    mu = jnp.maximum(options.mu, least_penalty(blank.scales))
    return FPCState(
        **first_stage(problem, blank, mu, delta, share),
        momentum=None if plain else Momentum.at_rest(blank),
        stage_steps=jnp.int32(0),
        xtol=options.xtol,
        gtol=options.gtol,
        stagnation=Stagnation.at(blank.x, 0 * blank.residual),
    )


def _subgradient_excess(step: Step, mu: Array, problem: Problem) -> Array:
    """`‖U Vᴴ - A*(r)/μ‖₂ - 1`, which is not positive at the minimum."""
    x = decompose(step.x, step.search.rank)
    difference = Sum(
        Product(x.u * (x.s > 0).astype(x.s.dtype), x.v), problem.adjoint(-step.residual / mu)
    )
    width = min(4, *problem.shape)
    search = Search.start(
        problem.shape[1], Capacity(width, width, False, True, False), problem.dtype
    )
    return probe(difference, search, steps=8)[0] - 1


def _stage_finished(state: FPCState, step: Step, within: Array, problem: Problem) -> Array:
    state, step, problem = lax.stop_gradient((state, step, problem))
    rules = []
    if state.xtol is not None:
        rules.append(step.length <= state.xtol * state.scales.norm(step.x.factors()[0]))
    if state.gtol is not None:
        rules.append(_subgradient_excess(step, state.mu, problem) < state.gtol)
    # One stray component must hold a stage up: a lower penalty would take longer to remove it.
    stray = within * jnp.sqrt(step.search.rank.astype(within.dtype))
    rules = rules or [stray < (_PLAIN_TOL if state.momentum is None else _ACCELERATED_TOL)]
    return jnp.stack(rules).all() | (state.stage_steps + 1 >= STAGE_STEPS)


def _past_rounding(
    state: FPCState, step: Step, error: Array, floor: Array, problem: Problem
) -> tuple[Stagnation, Array]:
    """The error of a step. Below its rounding `floor`, that is the mean over many steps."""
    quiet = (state.mu <= state.mu_final) & (
        error <= jnp.where(state.stagnation.is_long, 4 * floor, floor)
    )
    beta = 0 * error if state.momentum is None else nesterov(state.momentum.age)
    stagnation, length = state.stagnation.after(step.x, beta, quiet, state.scales.unit)
    drift = error * divide(length, step.length + step.search.error)
    drift = jnp.where((drift <= _NO_DRIFT * floor) | (error == 0), 0, jnp.minimum(error, drift))
    error = jnp.where(quiet & (state.stagnation.steps >= _AVERAGED_STEPS), drift, error)
    # No number of steps finds a penalty that is below the data's own rounding. Any fit of this rank
    # then passes for the least, which is harmless only if there is just one. If not, the run ends
    # once it has stagnated for long, and its status says that the precision is the limit.
    done = determined(step.search.rank, state.scales, problem) | state.stagnation.is_longest
    unresolved = jnp.where(done, 0, floor)
    return stagnation, jnp.where(quiet & ~is_sharp(state, problem), unresolved, error)


def advance(state: S, problem: Problem) -> tuple[S, Step, Array]:
    """One step: the new state, the step itself, and its error within the stage."""
    scales, threshold = state.scales, state.delta * state.mu
    if state.momentum is None:
        residual = problem.b - problem.apply(state.x)
        step = proximal_step(
            problem, scales, state.x, residual, state.delta, threshold, state.search
        )
        momentum, delta, accepted, factor = None, state.delta, jnp.array(True), _PLAIN_FACTOR
    else:
        step, momentum, delta, accepted = accelerated_step(
            problem, state, state.momentum, state.delta, threshold, steady=state.stagnation.is_long
        )
        factor = _ACCELERATED_FACTOR
    error, floor = optimality(step, state.delta, state.mu, scales)
    within = jnp.where(accepted, jnp.where(error <= floor, 0, error), jnp.maximum(error, 1))
    stagnation, error = _past_rounding(state, step, error, floor, problem)
    error = overall(state, jnp.where(accepted, error, jnp.maximum(error, 1)))
    finished = accepted & _stage_finished(state, step, within, problem)
    mu = next_stage(state, step.search.cut, finished, factor)
    new = state.replace(
        x=step.x,
        search=step.search,
        residual=jnp.where(accepted, scales.relative(scales.norm(step.residual)), state.residual),
        error=lax.stop_gradient(error),
        mu=mu,
        delta=delta,
        momentum=momentum,
        stagnation=stagnation,
        stage_steps=jnp.where(mu < state.mu, 0, state.stage_steps + 1),
    )
    return new, step, within
