"""The shortcut of `solve` at a high rank: over-relaxed Douglas-Rachford splitting on dense data.

    X = shrink(Y, g mu),    Z = (Y - X) / g,    E = A*(b - A(X)) - Z,    Y ← Y + 1.7 g E / (1 + g W)

`Z` is `mu` times a subgradient of the norm at `X`, so `E` is the error in the optimality
conditions. A few dozen steps suffice however many values lie near the threshold. Each takes the
whole spectrum, from the Gram matrix. Where that is too blunt, or too slow, the descent takes over.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.operands import Dense
from jaxsvt._problems import Problem
from jaxsvt._solvers.steps.descent import SolveState
from jaxsvt._threshold import shrink

_RELAXATION = 1.7
_WEAKEST = 1e-4  # The least `mu / ‖A*(b)‖₂`. The steps needed grow with the root of its inverse.
_PATIENCE = 8  # The steps in which the error has to halve.


class SplittingState(SolveState):
    """`delta` stays the descent's. `y` is about to be thresholded, and `z` goes with `x`."""

    y: Array
    z: Array
    last: Array  # `x`, dense.
    g: Array
    age: Array
    mark: Array  # The error when it last halved, and the age then.
    marked: Array


def _top(state: SolveState) -> Array:
    """About `‖A*(b)‖₂`. The first stage's penalty is a quarter of it."""
    return jnp.where(state.x.rank > 0, state.x.s[0] * state.scales.mean + state.mu, 4 * state.mu)


def _weight(state: SolveState) -> Array:
    """The mean weight of an observation."""
    return state.scales.mean * float(state.x.shape[0] * state.x.shape[1]) / state.scales.count


def suits(state: SolveState) -> Array:
    unit = state.scales.unit
    moderate = jnp.abs(jnp.log2(unit)) < jnp.finfo(unit.dtype).maxexp / 4  # Squares stay finite.
    return moderate & (state.mu_final > _WEAKEST * _top(state))


def split(state: SolveState, problem: Problem) -> SplittingState:
    hidden = 1 - state.scales.mean / _weight(state)
    g = 2 * jnp.sqrt(jnp.maximum(hidden * divide(_top(state), state.mu_final), 1)) / _weight(state)
    x = state.x.dense()
    y = x + problem.lift(problem.b - problem.apply_dense(x)) / state.scales.mean.astype(x.dtype)
    fields = vars(state.replace(mu=state.mu_final, lowered=jnp.array(False)))
    zero = jnp.zeros_like(g)
    own: dict[str, Any] = dict(
        y=y, z=jnp.zeros_like(y), last=x, g=g, age=zero, mark=zero + jnp.inf, marked=zero
    )
    return SplittingState(**fields, **own)


def joined(state: SplittingState, problem: Problem) -> SolveState:
    shared = {field.name: getattr(state, field.name) for field in dataclasses.fields(SolveState)}
    return SolveState(**shared).replace(carried=state.misfit(problem))


def splitting_step(state: SplittingState, problem: Problem) -> SplittingState:
    """Sets `search.cut` to hand over to the descent."""
    scales, g, mu = state.scales, state.g, state.mu
    x, search = shrink(Dense(state.y), g * mu, state.search, rough=True)
    assert isinstance(x, LowRank)
    dense = x.dense()
    residual, z = problem.b - problem.apply_dense(dense), (state.y - dense) * (1 / g)
    excess = problem.lift(residual) - z

    # As in the descent, the error is a share of the penalty's gradient, or of that of all of `x`.
    whole = state.level * jnp.sqrt(jnp.maximum(x.rank, 1).astype(g.dtype))
    whole = jnp.where(x.rank > 0, jnp.minimum(whole, scales.norm(x.s) * scales.mean), whole)
    measured, blur = divide(scales.norm(excess), whole), divide(search.error / g, whole)
    error = measured + blur

    # The best `g` is near the inverse of the norm's curvature along the steps. It must settle.
    best = 0.7 * divide(scales.norm(dense - state.last), scales.norm(z - state.z))
    best = jnp.where(5 * blur > measured, jnp.maximum(best, g), best)  # A lower one blurs more.
    pace = jnp.where(state.age > 0, 3 / (10 + state.age), 0)
    g = jnp.maximum(g * jnp.clip(best / g, 1 / 4, 4) ** pace, 2 / _weight(state))
    weights = jnp.square(problem.root_weights())
    y = dense + g * z + excess * (_RELAXATION * g / (1 + g * weights))

    # A long step hides faint components for a while, so a very low rank is believed only late.
    side, settled = min(problem.shape), (x.rank == state.x.rank) & (state.age > 2)
    low = settled & (16 * x.rank <= side) & ((x.rank >= 16) | (measured < 0.03)) & (side > 128)
    halved = measured < state.mark / 2
    spent = (measured < blur) | ~halved & (state.age >= state.marked + _PATIENCE)
    over = search.cut & (state.age > _PATIENCE) | (low | spent) & ~(error < state.tol)
    return state.replace(
        x=x,
        search=search.replace(cut=over),
        residual=scales.relative(scales.norm(residual)),
        error=jnp.where(search.cut, jnp.inf, error),
        y=y,
        z=z,
        last=dense,
        g=g,
        age=state.age + 1,
        mark=jnp.where(halved, measured, state.mark),
        marked=jnp.where(halved, state.age, state.marked),
    )
