"""The shortcut of `solve` at a high rank: over-relaxed Douglas-Rachford splitting on dense data.

    X = shrink(Y, g mu),    Z = (Y - X) / g,    E = A*(b - A(X)) - Z,    Y ← Y + 1.7 g E / (1 + g W)

`Z` is `mu` times a subgradient of the norm at `X`, so `E` is the error in the optimality
conditions. A few dozen steps suffice however many values lie near the threshold. Each takes the
whole spectrum, from the Gram matrix. Where that is too blunt, or too slow, the descent takes over.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvt._base.arithmetic import dagger, divide, matmul
from jaxsvt._base.operands import Dense
from jaxsvt._problems import Problem
from jaxsvt._solvers.steps.descent import SolveState
from jaxsvt._threshold import shrink
from jaxsvt._threshold.gram import rough_spectrum
from jaxsvt._threshold.spectrum import Spectrum
from jaxsvt._threshold.subspace import resolvable

_RELAXATION = 1.7
_WEAKEST = 1e-4  # The least `mu / ‖A*(b)‖₂`. The steps needed grow with the root of its inverse.
_PATIENCE = 8  # The steps in which the error has to halve.


class SplittingState(SolveState):
    """`x` and `delta` stay as the descent left them: on a tall matrix, factors would cost more to
    keep up than the rest of a step.
    """

    dense: Array  # `X`
    z: Array
    spectrum: Spectrum  # Of the `Y` that they are from, or of its adjoint if it is wide.
    g: Array  # That of this `Y`, and of the next.
    next_g: Array
    age: Array
    mark: Array  # The error when it last halved, and the age then.
    marked: Array


def _upright(a: Array, problem: Problem) -> Array:
    """The adjoint, if the problem is wide."""
    return dagger(a) if problem.shape[0] < problem.shape[1] else a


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
    fields = vars(state.replace(mu=state.mu_final, lowered=jnp.array(False)))
    x, zero, side = state.x.dense(), jnp.zeros_like(g), min(problem.shape)
    blank = Spectrum(None, jnp.zeros(side, g.dtype), jnp.zeros((side, side), x.dtype), False)
    return SplittingState(
        **fields,
        dense=x,
        z=jnp.zeros_like(x),
        spectrum=blank,
        g=g,
        next_g=g,
        age=zero,
        mark=zero + jnp.inf,
        marked=zero,
    )


def joined(state: SplittingState, problem: Problem) -> SolveState:
    y, spectrum = state.dense + state.g * state.z, state.spectrum
    known = matmul(_upright(y, problem), spectrum.mix), spectrum.sigma, spectrum.v
    known = known[::-1] if problem.shape[0] < problem.shape[1] else known
    x, search = shrink(Dense(y), state.g * state.mu, state.search, known=known)
    shared = {field.name: getattr(state, field.name) for field in dataclasses.fields(SolveState)}
    carried = problem.b - problem.apply_dense(state.dense)
    return SolveState(**shared).replace(x=x, search=search, carried=carried)


def splitting_step(state: SplittingState, problem: Problem) -> SplittingState:
    """Sets `search.cut` to hand over to the descent."""
    scales, g, mu, limit = state.scales, state.next_g, state.mu, state.search.room.limit

    def excess(x: Array, z: Array) -> Array:
        return problem.lift(problem.b - problem.apply_dense(x)) - z

    # The first step is a plain one along the gradient.
    stride = _RELAXATION * g / (1 + g * jnp.square(problem.root_weights()))
    stride = jnp.where(state.age > 0, stride, 1 / scales.mean)
    y = state.dense + g * state.z + stride * excess(state.dense, state.z)
    spectrum, inexact = rough_spectrum(_upright(y, problem), g * mu)
    s = jnp.where(
        spectrum.sigma > resolvable(g * mu, spectrum.sigma[0]), spectrum.sigma - g * mu, 0
    )
    rank, s = jnp.sum(s > 0, dtype=jnp.int32), jnp.where(np.arange(len(s)) < limit, s, 0)
    dense = _upright(spectrum.rebuilt(_upright(y, problem), s), problem)
    z = (y - dense) * (1 / g)

    whole = state.yardstick(s)
    measured, blur = divide(scales.norm(excess(dense, z)), whole), divide(inexact / g, whole)
    error = measured + blur

    # The best `g` is near the inverse of the norm's curvature along the steps. It must settle.
    best = 0.7 * divide(scales.norm(dense - state.dense), scales.norm(z - state.z))
    best = jnp.where(5 * blur > measured, jnp.maximum(best, g), best)  # A lower one blurs more.
    pace = jnp.where(state.age > 0, 3 / (10 + state.age), 0)
    next_g = jnp.maximum(g * jnp.clip(best / g, 1 / 4, 4) ** pace, 2 / _weight(state))

    # A long step hides faint components for a while, so a very low rank is believed only late.
    cut, rank = rank > limit, jnp.minimum(rank, limit)
    side, settled = min(problem.shape), (rank == state.search.rank) & (state.age > 2)
    low = settled & (16 * rank <= side) & ((rank >= 16) | (measured < 0.03)) & (side > 128)
    halved = measured < state.mark / 2
    spent = (measured < blur) | ~halved & (state.age >= state.marked + _PATIENCE)
    over = cut & (state.age > _PATIENCE) | (low | spent) & ~(error < state.tol)
    return state.replace(
        search=state.search.replace(rank=rank, cut=over),
        residual=scales.relative(scales.norm(problem.b - problem.apply_dense(dense))),
        error=jnp.where(cut, jnp.inf, error),
        dense=dense,
        z=z,
        spectrum=spectrum,
        g=g,
        next_g=next_g,
        age=state.age + 1,
        mark=jnp.where(halved, measured, state.mark),
        marked=jnp.where(halved, state.age, state.marked),
    )
