"""The same entries in another arrangement: another unfolding, or rows on an even grid of times."""

import dataclasses

import numpy as np

from jaxsvt._fit.learners.base import Learner
from jaxsvt._fit.learners.context.base import Placed
from jaxsvt._fit.learners.context.grids import View
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.filled import Filled
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.units import Units, by_line


def tabulated(data: Observed, means: np.ndarray, std: np.ndarray) -> Filled:
    """A model from its answers for every cell of the table with these entries."""
    table, units = data.dense(), by_line(data, 1)
    units = units if data.shape[0] >= data.shape[1] else Units.shared(0, units.scale.max())
    table, means = ((a - units.centre) / units.scale for a in (table, means))
    return Filled.of(table, means, np.square(std / units.scale), units, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Viewed(Placed):
    """The `inner` learner has the table in this `view`."""

    inner: Learner
    view: View

    def cost(self, samples: int, variables: int) -> float:
        return self.inner.cost(*self.inner.size) * samples * variables / self.data.cells

    def back(self, model: Model, held: np.ndarray) -> Model:
        """A model of the view, as one of the table."""
        shape = self.data.shape
        at = self.view.at(*np.indices(shape).reshape(2, -1))
        found = tabulated(
            self.data.without(held), *(f(*at).reshape(shape) for f in (model.mean, model.std))
        )
        words = f"by {self.view.grid.names[self.view.order[0]]}, {model.diagnostics.description}"
        return found.replace(diagnostics=model.diagnostics.replace(description=words))

    def fit(self, held: np.ndarray) -> Model:
        return self.back(self.inner.fit(held), held)
