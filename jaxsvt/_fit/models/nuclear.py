"""The nuclear-norm fit, by `solve`."""

import jax
import numpy as np

from jaxsvt._base.lowrank import LowRank
from jaxsvt._fit.models.contest import Candidate, Contest, Misses
from jaxsvt._fit.models.matrix import from_matrix, residual_of
from jaxsvt._fit.models.units import magnitude, rms
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.methods.solve import solve


def learn_penalized(contest: Contest, mu: float, rank: int | None) -> list[Candidate]:
    """`solve(problem, mu)`. Further solves without each fold measure its error."""
    layout, data, folds = contest.layout, contest.layout.data, contest.folds
    unit = magnitude(data.values)
    values = data.values / data.values.dtype.type(unit)
    full = solve(layout.problem(values), mu / unit, max_rank=rank)

    def unpadded(solution: Solution) -> LowRank:
        x = jax.device_get(solution.x)
        return x.replace(u=x.u[: data.shape[0]], v=x.v[: data.shape[1]])

    def without(fold: np.ndarray) -> LowRank:
        return unpadded(solve(layout.problem(values, fold), mu / unit, max_rank=rank, init=full))

    def misses(x: LowRank, fold: np.ndarray) -> Misses:
        model = from_matrix(x, unit, layout.counts(fold), error**2, None)
        return Misses.of(model, data.subset(fold))

    found, errors = [], []
    for step, fold in enumerate(folds, 1):
        found.append(without(fold))
        errors.append(residual_of(found[-1], data.rows[fold], data.cols[fold], values[fold]))
        contest.report(step, len(folds), unit * rms(errors[-1]))
    error = rms(np.concatenate(errors or [residual_of(full.x, data.rows, data.cols, values)]))
    model = from_matrix(unpadded(full), unit, layout.counts(), error**2, mu / unit).noting(
        description=f"nuclear norm with mu={mu:.3g}",
        converged=bool(full.converged),
        history=np.array([unit * error]),
    )
    tested = [*map(misses, found, folds)]
    return [Candidate(tested, lambda: model, lambda fold: misses(without(fold), fold))]
