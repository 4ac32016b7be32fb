"""The semismooth Newton method of multipliers, which verifies and refines the splitting's answer.

A small residual does not make a small error. Newton's step does estimate the error, and removes it.
Each step here is one Newton step on the augmented Lagrangian, by conjugate gradients and a line
search. Once that has its minimum the multipliers are updated, as in Li, Sun and Toh (2018), SIAM J.
Optim. 28, 433. The answer has converged if in every part of `x`, each on its own scale, the step
and both residuals are small.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsvt._base.arithmetic import divide, eps
from jaxsvt._base.parts import all_parts, largest_part, part_mean, part_rms, part_size, part_spread
from jaxsvt._base.reductions import lengths, norms
from jaxsvt._base.tree import (
    add,
    add_scaled,
    inner,
    largest_unit,
    multiply,
    quotient,
    scale,
    select,
    subtract,
)
from jaxsvt._solvers.derivatives.krylov import conjugate_gradients
from jaxsvt._solvers.engine.state import Iterate
from jaxsvt._solvers.engine.status import Status
from jaxsvt._solvers.splitting.lagrangian import Lagrangian
from jaxsvt._solvers.splitting.line_search import line_search
from jaxsvt._solvers.splitting.penalty_parameters import (
    Parameter,
    Sizes,
    adapted,
    field,
    is_parameter,
)
from jaxsvt._solvers.splitting.probes import equilibrated, scaled
from jaxsvt._solvers.splitting.rounding import Tolerances, tolerances
from jaxsvt._solvers.splitting.scales import ModelScales
from jaxsvt._solvers.splitting.step import MinimizeState
from jaxsvt._terms.base import Map
from jaxsvt._terms.objective import Objective

_WORK = 2**16  # A step takes two SVDs and many products, so Ctrl-C is heard after each.
_INNER_STEPS = 1000  # Of the conjugate gradients. The next step goes on from where they end.
_FORCING = 1e-3  # The share of the gradient that a step may leave, while the steps are large.
_ACCURACY = 100  # The error of a part may be so many times `tol`,
_LEAST_ACCURACY = 3  # or so many times √eps.
_COARSER = 10  # A verified part whose rounding error is so many times another's would drown it.
_SOLVED = 30  # The conjugate gradients may leave one part so many times its share of the residual.
_INEXACT = (
    0.3  # Multipliers are updated at a gradient below this share of the change in their pull.
)
_SHORT = 0.1  # After a shorter step the next one is damped,
_RELEASE = 30  # and after a full one the damping falls by this factor.
_STALLS = 20  # Steps at which only the error is too large, before that is put down to rounding.
_REVISIONS = 6  # How often a converged answer is verified again under other penalty parameters.
_CONTRADICTION = 1.25  # A ρ that has risen by eps to minus this power cannot meet its constraint.
_FLAT = 10  # A curvature below the square of so many eps is rounding error.
_ESCAPES = 8  # Steps in a row that lead away beyond the model's scale, for it to be unbounded.


class Refinement(Iterate):
    """The state of Newton's method. Its lists have an entry for each term with a proximal map."""

    x: Any
    y: list[Any]
    multipliers: list[Any]
    parameters: list[Any]  # A `Parameter` for each leaf of `y`.
    scaling: Any  # The preconditioner.
    scales: ModelScales
    verified: Any  # For each part of `x`, whether the last step found it right.
    damping: Array  # Added to the preconditioned Hessian.
    settled: Array  # Whether the last step was small.
    tol: Array
    age: Array
    stalls: Array
    revisions: Array
    escapes: Array
    verdict: Array  # A `Status`, once the `error` is zero.
    error: Array

    @classmethod
    def start(cls, state: MinimizeState, objective: Objective, tol: Array) -> "Refinement":
        def parameters(groups: Any, rho: Array) -> Any:
            return jax.tree.map(lambda a: Parameter.start(jnp.full_like(a, rho)), groups)

        zero = jnp.int32(0)
        return cls(
            x=state.x,
            y=state.y,
            multipliers=state.multipliers,
            parameters=list(map(parameters, objective.pooled(state.y), state.sizes.rho)),
            scaling=state.scaling,
            scales=state.scales,
            verified=jax.tree.map(lambda a: jnp.zeros_like(part_rms(a), bool), state.x),
            damping=jnp.zeros_like(tol),
            settled=jnp.array(True),
            tol=tol,
            age=zero,
            stalls=zero,
            revisions=zero,
            escapes=zero,
            verdict=jnp.int32(Status.RUNNING),
            error=state.error,
        )

    @property
    def is_sound(self) -> Array:
        return self.error >= 0

    @property
    def work(self) -> int:
        return _WORK

    def written_to(self, state: MinimizeState) -> MinimizeState:
        """The splitting's state, moved to this point if any step was taken."""
        v = list(map(add_scaled, self.y, 1 / state.sizes.rho, self.multipliers))
        history = state.history.restarted(jnp.array(True), -1)
        return select(self.age > 0, state.replace(x=self.x, y=self.y, v=v, history=history), state)


class _Direction(NamedTuple):
    """Newton's step is `unit * scaling * step`."""

    step: Any
    unit: Array
    descent: Array  # Minus the slope along it, over `unit²`.
    ignored: Any  # The gradient in the parts that were left as they are.
    solved: Any  # For each part, whether the step accounts for all but noise in its gradient.
    exhausted: Array  # Whether the conjugate gradients ran out of steps.
    endless: Array  # Whether it has a clear slope, and no curvature beyond rounding error.


def _sizes(force: Any, scaling: Any) -> Any:
    """That of each part of a gradient, in the preconditioner's metric."""
    return jax.tree.map(part_rms, multiply(scaling, force))


def _direction(
    state: Refinement, gradient: Any, hessian: Map, scaling: Any, allowed: Tolerances
) -> _Direction:
    precision = eps(state.tol.dtype)
    rounding = _sizes(allowed.rounding, scaling)
    pending = jax.tree.map(
        lambda done, a: jnp.where(done, jnp.inf, a).min(), state.verified, rounding
    )
    finest = functools.reduce(jnp.minimum, jax.tree.leaves(pending))
    aside = jax.tree.map(lambda done, a: done & (a > _COARSER * finest), state.verified, rounding)
    ignored = jax.tree.map(lambda aside, a: jnp.where(aside, a, 0), aside, gradient)
    rhs = multiply(scaling, subtract(ignored, gradient))
    unit = largest_unit(rhs)
    rhs = scale(1 / unit, rhs)

    # To go below the noise would be to divide it by zero, where minimisers tie.
    floors = _sizes(add_scaled(allowed.noise, state.tol / _ACCURACY, allowed.strength), scaling)
    floors = jax.tree.map(lambda aside, a: jnp.where(aside, 0, a / unit), aside, floors)
    whole = jax.tree.map(lambda floor, a: floor * part_size(a) ** 0.5, floors, rhs)
    strength = scale(1 / unit, multiply(scaling, allowed.strength))
    size, floor, strength = lengths([rhs, whole, strength])
    stationary = largest_part(allowed.imbalance(gradient)) <= 1
    floor = jnp.where(stationary, floor, jnp.minimum(floor, _SHORT * size))
    goal = jnp.maximum(floor, jnp.where(state.settled, precision**1.5, _FORCING) * size)

    matrix, damping = scaled(hessian, scaling), state.damping + precision**2
    found = conjugate_gradients(
        lambda w: add_scaled(matrix(w), damping, w), rhs, goal, _INNER_STEPS
    )
    left = jax.tree.map(part_rms, add_scaled(found.residual, damping, found.x))
    solved = jax.tree.map(lambda aside, a, b: aside | (a <= _SOLVED * b), aside, left, floors)
    descent = inner(rhs, found.x)
    (extent,) = norms([found.x])
    slope = divide(descent, extent)
    endless = (slope > precision**0.5 * strength) & (slope < (_FLAT * precision) ** 2 * extent)
    return _Direction(found.x, unit, descent, ignored, solved, found.steps >= _INNER_STEPS, endless)


def _errors(x: Any, step: Any, scaling: Any, allowed: Tolerances, tol: Array) -> Any:
    """For each part, the size of a step as a multiple of the error that is allowed.

    It is measured as it is, and in the preconditioner's metric, where all columns count alike.
    """
    accuracy = jnp.maximum(_ACCURACY * tol, _LEAST_ACCURACY * eps(tol.dtype) ** 0.5)

    def error(x: Array, step: Array, scaling: Array, rounding: Array) -> Array:
        plain = accuracy * part_spread(x) + 2 * rounding * part_rms(scaling)
        weighted = accuracy * part_rms(x / scaling) + 2 * rounding
        return jnp.maximum(
            divide(part_rms(step), plain), divide(part_rms(step / scaling), weighted)
        )

    return jax.tree.map(error, x, step, scaling, _sizes(allowed.rounding, scaling))


def _next_parameters(
    state: Refinement, objective: Objective, sizes: Sizes, updates: Array, settled: Array
) -> tuple[list[Any], Array]:
    """The penalty parameters, and whether all of the old ones suited."""
    parameters, suited = [], jnp.array(True)
    for k, term in enumerate(objective.proximal):
        leaves, structure = jax.tree.flatten(state.parameters[k], is_parameter)
        measured = map(Sizes, *(jax.tree.leaves(each[k]) for each in sizes))
        fixed, new = state.scales.unit_step[k], []
        for old, own in zip(leaves, measured, strict=True):
            parameter, unsuited = adapted(term, old, own, updates, settled)
            new.append(select(fixed, old, parameter))
            suited &= fixed | ~unsuited.any()
        parameters.append(jax.tree.unflatten(structure, new))
    return parameters, suited


def _next_damping(state: Refinement, direction: _Direction, length: Array, settled: Array) -> Array:
    """Levenberg's: a share of the curvature that would have made a short step a full one."""
    curvature = divide(direction.descent, length * inner(direction.step, direction.step))
    damping = jnp.where(length == 1, state.damping / _RELEASE, state.damping)
    damping = jnp.where(length < _SHORT, jnp.minimum(_SHORT * curvature, 1), damping)
    return jnp.where(settled, state.damping / _RELEASE**2, damping)


def _escapes(old: Any, x: Any, scales: ModelScales) -> Array:
    """Whether `x` still grows, although the model's first scale is lost in its rounding."""
    before, size = norms([old, x])
    return (eps(size.dtype) * size > scales.length) & (size > (1 + 0.5 / _ESCAPES) * before)


def _contradicts(objective: Objective, parameters: list[Any], excesses: list[Any]) -> Array:
    """Whether a constraint is far from met, under a ρ that has risen as far as precision allows."""
    found = jnp.array(False)
    for term, own, excess in zip(objective.proximal, parameters, excesses, strict=True):
        earned = largest_part(field(own, "earned"))
        hopeless = (earned > eps(earned.dtype) ** -_CONTRADICTION) & (
            largest_part(excess) > _SOLVED
        )
        found |= hopeless & (term.slope(excess) == 0)
    return found


def newton_step(state: Refinement, objective: Objective) -> Refinement:
    x, tol, rho = state.x, state.tol, field(state.parameters, "rho")
    lagrangian = Lagrangian(objective, rho, quotient(state.multipliers, rho))
    stiffness = lagrangian.stiffness(x)
    scaling = equilibrated(stiffness, state.scaling, x)
    gradient, multipliers, hessian = lagrangian.linearized(x, state.scales.unit_step)
    allowed = tolerances(lagrangian, x, multipliers, stiffness, scaling, tol)

    direction = _direction(state, gradient, hessian, scaling, allowed)
    step = multiply(scaling, scale(direction.unit, direction.step))
    errors = _errors(x, step, scaling, allowed, tol)
    settled = largest_part(errors) <= 1

    def slopes(force: Any) -> Any:
        return scale(1 / direction.unit, multiply(scaling, force))

    def slope_at(length: Array) -> tuple[Array, Any]:
        there = add_scaled(x, length, step)
        gradient, multipliers = lagrangian.gradient(there)
        slope = inner(slopes(subtract(gradient, direction.ignored)), direction.step)
        slope = jnp.where(objective.admits(there), divide(slope, direction.descent), jnp.nan)
        return slope, (there, gradient, multipliers)

    (noise,) = norms([multiply(slopes(allowed.rounding), direction.step)])
    like = x, gradient, multipliers
    length, (x, gradient, multipliers) = line_search(
        slope_at, like, divide(noise, direction.descent)
    )

    imbalance = allowed.imbalance(gradient)
    changes = subtract(multipliers, state.multipliers)
    residuals = quotient(changes, rho)
    excesses = jax.tree.map(lambda a, b: divide(jnp.abs(a), b), residuals, allowed.primal)
    violation = largest_part(jax.tree.map(part_rms, excesses))
    minimised = jax.tree.map(
        lambda imbalance, left, change: (imbalance <= 1) | (left <= _INEXACT * change),
        imbalance,
        _sizes(gradient, scaling),
        _sizes(lagrangian.pull(changes, x), scaling),
    )
    updates = all_parts(minimised) & (settled | (length == 1))

    images = objective.images(x)
    centred = jax.tree.map(lambda a: a - part_mean(a), images)
    measured = residuals, excesses, multipliers, add(images, lagrangian.shifts), centred
    sizes = Sizes(*map(objective.pooled, (*measured, allowed.compliance)))
    parameters, suited = _next_parameters(state, objective, sizes, updates, settled)

    verified = jax.tree.map(
        lambda solved, error, imbalance: solved & (error <= 1) & (imbalance <= 1),
        direction.solved,
        errors,
        imbalance,
    )
    balanced = (largest_part(imbalance) <= 1) & (violation <= 1)
    right = all_parts(verified) & balanced
    stalls = state.stalls + jnp.int32(balanced & ~right & ~direction.exhausted)
    escapes = jnp.where(_escapes(state.x, x, state.scales), state.escapes + 1, 0)
    outcomes = {
        Status.UNBOUNDED: (escapes >= _ESCAPES) | direction.endless & (length == 1) & (escapes > 0),
        Status.CONVERGED: right & (suited | (state.revisions >= _REVISIONS)),
        Status.INFEASIBLE: _contradicts(objective, parameters, excesses),
        Status.PRECISION_LIMIT: stalls >= _STALLS,
    }
    verdict = running = jnp.int32(Status.RUNNING)
    for code, happened in reversed(outcomes.items()):
        verdict = jnp.where(happened, jnp.int32(code), verdict)
    error = tol * jnp.maximum(largest_part((errors, imbalance, violation)), 1)
    return state.replace(
        x=x,
        y=subtract(images, residuals),
        multipliers=select(updates, multipliers, state.multipliers),
        parameters=parameters,
        scaling=scaling,
        verified=verified,
        damping=_next_damping(state, direction, length, settled),
        settled=settled,
        age=state.age + 1,
        stalls=stalls,
        revisions=state.revisions + jnp.int32(right),
        escapes=escapes,
        verdict=verdict,
        error=jnp.where(verdict == running, error, 0),
    )
