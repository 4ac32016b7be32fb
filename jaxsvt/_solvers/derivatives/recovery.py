"""What the solvers of `A(X) = b` verify before they converge, and the rank that they recovered.

A small `‖b - A(X)‖` says nothing of equations with small weights, or of directions that `A` hardly
measures. And it can be zero at many matrices, if their rank is higher than the data determine.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvt._base.arithmetic import divide, norm
from jaxsvt._base.lowrank import LowRank
from jaxsvt._base.tangents import nan_derivative
from jaxsvt._problems import Problem
from jaxsvt._problems.base import Sampled
from jaxsvt._problems.linear import Linear
from jaxsvt._solvers.derivatives.penalised import isolated, penalised
from jaxsvt._solvers.engine.adjoint import Answer
from jaxsvt._solvers.engine.algorithm import Algorithm
from jaxsvt._solvers.engine.loop import Loop
from jaxsvt._solvers.engine.narrowing import on_few_columns
from jaxsvt._solvers.engine.state import State
from jaxsvt._solvers.engine.status import Status
from jaxsvt._threshold.subspace import decompose

_UNEVEN = 2  # A scale-free residual of so many times the plain one shows that scales differ.
_ACCURATE = 1e-4  # It must fall below this, unless `tol` is looser.
_FAINT_RESIDUALS = 10  # A component of fewer residuals is a part of the error,
_FAINT = 1e-4  # unless the scales are even and it is above this fraction of the largest.


def scale_free_residual(state: State, problem: Problem) -> Array:
    """The relative residual with the units of the equations, and of the unknowns, taken out."""
    state, problem = lax.stop_gradient((state, problem))
    pair = problem.b - problem.apply(state.x), problem.b
    if isinstance(problem, Linear):
        metric = problem.metric()
        by_equation = [norm(divide(a, metric.gains.astype(a.dtype))) for a in pair]
        by_unknown = [norm(metric.solve(problem.lift(a))) for a in pair]
        return jnp.maximum(divide(*by_equation), divide(*by_unknown))
    root = problem.root_weights().astype(problem.dtype)
    return divide(*(norm(divide(a, root)) for a in pair))


def fits_every_scale(state: State, problem: Problem, tol: Array) -> Array:
    return scale_free_residual(state, problem) <= jnp.maximum(_UNEVEN * tol, _ACCURATE)


def faint_level(state: State, equations: Problem | None, error: Array) -> Array:
    """The fraction of the largest component below which another is a part of the `error`."""
    level = jnp.minimum(error, _FAINT)
    if equations is None:
        return level
    residual = scale_free_residual(state, equations)
    uneven = (residual > _UNEVEN * state.residual) & (residual <= _ACCURATE)
    return jnp.maximum(level, jnp.where(uneven, _FAINT_RESIDUALS * residual, 0))


def split_faint(x: LowRank, level: Array) -> tuple[LowRank, Array]:
    """`x` without its faint components, and their singular values."""
    faint = jnp.where(x.s <= level * x.s[0], x.s, 0)
    return x.replace(s=x.s - faint), faint


def _recovered(x: LowRank, state: State, problem: Problem) -> tuple[LowRank, Array]:
    return split_faint(x, faint_level(state, problem, _FAINT_RESIDUALS * state.residual))


def _is_only_fit(x: LowRank, problem: Problem) -> Array:
    problem = lax.stop_gradient(problem)
    if isinstance(problem, Sampled):  # Weights do not change which matrices fit.
        problem = problem.unweighted()
    return isolated(x, problem.scales(), problem)


def _is_determined(state: State, problem: Problem, tol: Array) -> Array:
    """Whether no other matrix of the same rank nearby fits the data."""
    x, _ = _recovered(decompose(state.x, state.search.rank), state, problem)
    return on_few_columns(lambda x: _is_only_fit(x, problem), x, x.rank > 0)


def _derivative(answer: Answer, state: State, problem: Problem, _: Any, tol: Array) -> Answer:
    """Derivatives of the fit of this rank. If it is not unique they depend on the path: NaN."""
    x, faint = _recovered(answer.x, state, problem)
    fit = penalised(Answer(x), state, problem, 0 * tol, tol).x
    return nan_derivative(Answer(fit.replace(s=fit.s + faint)), ~_is_only_fit(x, problem), problem)


def recovering(start: Any, loop: Loop, resume: Any) -> Algorithm:
    """A method that minimises nothing, and succeeds if the data determine its fit."""
    algorithm = Algorithm(start, loop, resume, _derivative, _is_determined, Status.UNDETERMINED)
    return algorithm.confirming(fits_every_scale)
