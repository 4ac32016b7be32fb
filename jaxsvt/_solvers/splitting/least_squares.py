"""Douglas-Rachford splitting, as in `step.py`, for `½ Σ w |X - B|² + mu‖X‖_*`.

Here the proximal map of the fit is elementwise. With a step size `g`, the over-relaxation `α`, and
the multiplier `Z`, which is `mu` times a subgradient at `Y`:

    V ← V + α g E / (1 + g w),    Y = shrink(V, g mu),    Z = (V - Y) / g,    E = w (B - Y) - Z

`E` is the KKT residual, and `Y + g E / (1 + g w)` is the fit's proximal point. A few dozen
iterations suffice, however many singular values lie near the threshold. `g` is balanced after each
window of iterations, and one step of `solve` is a few windows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, eps, squared
from jaxsvt._base.batching import worst
from jaxsvt._base.lapack import svd_eps
from jaxsvt._base.loops import alike, while_loop
from jaxsvt._base.reductions import lengths, sums
from jaxsvt._problems import Problem
from jaxsvt._solvers.splitting.step_sizes import RELAXATION, balancing_factor, window_end
from jaxsvt._solvers.steps.continuation import least_penalty
from jaxsvt._solvers.steps.solve_state import SolveState, Splitting
from jaxsvt._threshold.spectrum import Threshold
from jaxsvt._threshold.warm import components, map_leading

_ITERATIONS = 25  # At least so many make a step, which then gains what one of the descent does.
_LONGEST_WINDOW = 50  # So that `max_steps` bounds the time.
_BALANCE = 0.7  # `g Z` should move this share as far as `Y`, by trials on real and planted data.
_SHORTEST = 2.0  # The least `g w`, for the mean weight. Below it the known entries would lag.
_FIRST_THRESHOLD = 0.1  # The least first threshold, as a share of `σ₁`: it keeps the rank low.
_HIGHEST_THRESHOLD = 0.9  # As a share of `‖V‖₂`. Beyond it `V` would lose the digits of `Y`.
_LEAST_PENALTY = 1 / 64  # As a share of `least_penalty`. Zero would not settle missing entries.
_NOISE = 4  # Moves of fewer eps than this say nothing about the step size.
# The rounding error of a thresholding is about `(3 + √min(m, n) / 3) eps ‖V‖`. So that a larger one
# cannot stall the solve, that estimate grows by its own size every 300 iterations, up to 8 times.
_ROUNDING, _PER_ROOT, _GROWTH, _MOST_GROWTH = 3, 3, 300, 8
_GRAM_SHARE = 0.3  # The share of the error that may be the Gram matrix's, before SVDs take over.


class _Model(NamedTuple):
    """What the iterations are on, with the data divided by their unit."""

    b: Array  # √w B
    root: Array  # √w
    mu: Array
    state: SolveState  # For its scales and its `tol`.

    def kkt_residual(self, at: Splitting) -> Array:
        """`E`."""
        return self.root * (self.b - self.root * at.y) - (at.v - at.y) * (1 / at.step_size)


def _started(last: Splitting, model: _Model) -> Splitting:
    """Before the first iteration: at the state's `x`, with no multiplier and a first step size."""
    state, fresh = model.state, last.iterations == 0

    def at_x(last: Splitting, state: SolveState) -> tuple[Array, Array]:
        x = state.x.dense() / state.scales.unit
        return jnp.where(fresh, x, last.v), jnp.where(fresh, x, last.y)

    nonzero = worst(fresh & (state.search.rank > 0))
    v, y = lax.cond(nonzero, at_x, lambda last, _: (last.v, last.y), *alike((last, state)))
    # `1 / g` lies between the curvatures: about `mu / σ₁` at missing entries, and `w` elsewhere.
    scales, weight = state.scales, state.mean_weight
    missing = jnp.maximum(1 - scales.mean / weight, 0)
    condition = missing * divide(scales.spectral_guess / scales.unit, model.mu)
    g = jnp.maximum(jnp.maximum(2 * jnp.sqrt(condition), _FIRST_THRESHOLD * condition), 1) / weight
    subspace = last.subspace.widest_if(fresh & state.saturated)
    return last.replace(v=v, y=y, subspace=subspace, step_size=jnp.where(fresh, g, last.step_size))


def _iteration(last: Splitting, model: _Model) -> tuple[Splitting, Array]:
    """The next iterate, and its error."""
    state, g, w = model.state, last.step_size, jnp.square(model.root)
    # The first has no multiplier, and is a plain step along the gradient.
    stride = jnp.where(last.iterations > 0, RELAXATION * g / (1 + g * w), 1 / state.scales.mean)
    v = last.v + stride * model.kkt_residual(last)
    rule = Threshold(g * model.mu, False, None)
    y, subspace, inexact = map_leading(v, rule, last.subspace, by_gram=~last.needs_svd)
    new = last.replace(v=v, y=y, subspace=subspace, iterations=last.iterations + 1)

    s, unit = subspace.mapped, state.scales.unit
    rank, y_square, v_square = sums([jnp.sign(s), squared(s), squared(subspace.sigma)])
    scale = state.tolerance_scale(rank, unit * jnp.sqrt(y_square), state.scales.mean) / unit
    # Rounding `Y` changes an entry of `E` by `w + 1/g` times as much. Each entry is weighted so
    # that `tol` allows for that: the missing ones, where `w` is zero, keep their finer accuracy.
    floor = (_ROUNDING + len(s) ** 0.5 / _PER_ROOT) * svd_eps(s.dtype) * jnp.sqrt(v_square)
    floor *= jnp.minimum(1 + last.iterations.astype(s.dtype) / _GROWTH, _MOST_GROWTH)
    allowance = divide(floor, jnp.maximum(state.tol * scale, eps(s.dtype) * floor))
    # XLA sums a flat array several times as fast as one with short rows.
    flat, at = (
        model._replace(b=model.b.ravel(), root=model.root.ravel()),
        last.replace(v=v.ravel(), y=y.ravel()),
    )
    (measured,) = lengths(
        [flat.kkt_residual(at) / (1 + allowance * (jnp.square(flat.root) + 1 / g))]
    )
    inexact /= g + allowance  # The error of `Y`, as it shows in a weighted missing entry.

    too_inexact = inexact > _GRAM_SHARE * jnp.maximum(measured, state.tol * scale)
    needs_svd = last.needs_svd | last.subspace.is_whole & too_inexact
    return new.replace(needs_svd=needs_svd), divide(measured + inexact, scale)


def _rebalanced(old: Splitting, new: Splitting, model: _Model) -> Array:
    """The step size after the window from `old` to `new`."""
    moved = new.y - old.y
    primal, dual, size = lengths([_BALANCE * moved, new.v - old.v - moved, new.v])
    factor = balancing_factor(dual, primal, _NOISE * eps(size.dtype) * size)
    longest = divide(_HIGHEST_THRESHOLD * new.subspace.sigma[0], model.mu)
    g = jnp.minimum(divide(old.step_size, factor), longest)
    g = jnp.maximum(g, _SHORTEST / model.state.mean_weight)
    return jnp.where(old.iterations > 0, g, old.step_size)


def _window(first: Splitting, error: Array, goal: Array, model: _Model) -> tuple[Splitting, Array]:
    """Iterate at one step size. The first window is one iteration, to measure moves from."""
    begin = first.iterations
    end = jnp.where(begin > 0, jnp.minimum(window_end(begin), begin + _LONGEST_WINDOW), 1)
    return while_loop(
        lambda carry: (carry[0].iterations < end) & (carry[1] >= goal),
        lambda carry: _iteration(carry[0], model),
        (first, error),
    )


def _with_step_size(at: Splitting, g: Array) -> Splitting:
    """The same `Y` and `Z`."""
    return at.replace(v=at.y + (g / at.step_size) * (at.v - at.y), step_size=g)


def splitting_step(state: SolveState, problem: Problem) -> SolveState:
    state, scales, unit = state.replace(mu=state.mu_final), state.scales, state.scales.unit
    assert state.splitting is not None
    mu = jnp.maximum(state.mu, _LEAST_PENALTY * least_penalty(scales)) / unit
    model = _Model(problem.b * (1 / unit), problem.root_weights(), mu, state)
    start = _started(state.splitting, model)
    # A step from an answer that has converged polishes it, and does not end early.
    goal = jnp.where(state.error < state.tol, 0, state.tol)

    def window(carry: tuple[Splitting, Array, Array]) -> tuple[Splitting, Array, Array]:
        first = _with_step_size(carry[0], carry[2])
        last, error = _window(first, carry[1], goal, model)
        return last, error, _rebalanced(first, last, model)

    def unfinished(carry: tuple[Splitting, Array, Array]) -> Array:
        return (carry[0].iterations < start.iterations + _ITERATIONS) & (carry[1] >= goal)

    last, error, next_g = while_loop(unfinished, window, (start, state.error, start.step_size))

    g, x, misfit = last.step_size, components(last.v, last.subspace), model.b - model.root * last.y
    nearest = divide(jnp.append(last.subspace.sigma, 0 * mu)[x.rank], g * mu)
    # The residual at the proximal point rests mostly on `Z`, and has more digits than that at `Y`.
    residual = (misfit + model.root * (last.v - last.y)) / (1 + g * jnp.square(model.root))
    return state.replace(
        x=x.replace(s=x.s * unit),
        search=state.search.replace(rank=x.rank, nearest=nearest, cut=jnp.array(False)),
        residual=scales.relative(unit * lengths([misfit])[0]),
        error=error,
        recursive_residual=unit * residual,
        splitting=_with_step_size(last, next_g),
    )
