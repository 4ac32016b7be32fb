"""The nuclear-norm fit, by `solve`."""

import dataclasses
from functools import cached_property

import jax
import numpy as np

from jaxsvt._fit.learners.base import Learner
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.matrix import from_matrix, residual_of
from jaxsvt._fit.tools.units import magnitude, rms
from jaxsvt._solvers.engine.solution import Solution
from jaxsvt._solvers.methods.solve import solve


@dataclasses.dataclass(frozen=True, eq=False)
class NuclearNorm(Learner):
    """`solve(problem, mu)`. The solves without each fold start from that with all entries."""

    mu: float
    rank: int | None
    errors: list[float] = dataclasses.field(default_factory=list, init=False)

    dense = False

    def cost(self, samples: int, variables: int) -> float:
        return 1e3 * samples * variables * self.data.density

    @cached_property
    def _scaled(self) -> tuple[np.ndarray, float]:
        unit = magnitude(self.data.values)
        return self.data.values / self.data.values.dtype.type(unit), unit

    @cached_property
    def _whole(self) -> Solution:
        values, unit = self._scaled
        return solve(self.task.layout.problem(values), self.mu / unit, max_rank=self.rank)

    def fit(self, held: np.ndarray) -> Model:
        (values, unit), layout, data = self._scaled, self.task.layout, self.data
        solution, mu = self._whole, self.mu / unit
        if len(held):
            solution = solve(layout.problem(values, held), mu, max_rank=self.rank, init=solution)
        x = jax.device_get(solution.x)
        x = x.replace(u=x.u[: data.shape[0]], v=x.v[: data.shape[1]])
        # The noise is that of the first entries to be held out, or else of the fit itself.
        if not self.errors:
            at = held if len(held) else slice(None)
            self.errors.append(rms(residual_of(x, data.rows[at], data.cols[at], values[at])))
        error = self.errors[0]
        self.task.report(unit * error)
        return from_matrix(x, unit, layout.counts(held), error**2, mu).noting(
            description=f"nuclear norm with mu={self.mu:.3g}",
            converged=bool(solution.converged),
            history=np.array([unit * error]),
        )
