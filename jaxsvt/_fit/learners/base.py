"""The one interface of every family of models."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools.budget import BUDGET, PILOT, affordable, windows
from jaxsvt._fit.tools.layout import Layout

# Told the error after each step of a fit.
Report = Callable[[float], None]
NOTHING = np.zeros(0, int)  # To hold out.
_EACH_CELL = 1000  # What a pilot spends on a cell apart from the fit: most of it on the leader.
SIDES = "rows", "columns"


class Task(NamedTuple):
    """What a learner is given.

    Attributes:
        layout: The known entries.
        report: To be told of each step.
        shallow: Whether most gaps are single entries, or at the edge of a run.
        pilot: Whether this is a block of a larger table, on which a rough fit will do.
    """

    layout: Layout
    report: Report
    shallow: bool = True
    pilot: bool = False

    def steps(self, usual: int) -> int:
        """Those that an iteration takes here."""
        return usual // 2 if self.pilot else usual


@dataclasses.dataclass(frozen=True, eq=False)
class Learner(abc.ABC):
    """A way to fill one table. Its samples are the lines along `axis`, its variables the others."""

    task: Task
    axis: int

    # The samples for each variable that it keeps, if it can afford only a block of the table.
    aspect: ClassVar[float] = 1.0
    # Whether it holds every cell in memory.
    dense: ClassVar[bool] = True

    @abc.abstractmethod
    def cost(self, samples: int, variables: int) -> float:
        """That of one fit to a block of this size, as `budget.py` counts."""

    @abc.abstractmethod
    def fit(self, held: np.ndarray) -> Model:
        """The model of the whole table, from all entries but those `held` out."""

    def variants(self) -> list["Learner"]:
        """Others of its kind, which are worth a try only where this one does well."""
        return []

    @property
    def family(self) -> tuple[type, int]:
        """What it shares with its variants."""
        return type(self), self.axis

    @property
    def portable(self) -> bool:
        """Whether it needs only the entries, and so can be moved `on` to a block of the table."""
        return True

    def on(self, task: Task) -> "Learner":
        """The same way to fill another table, which is turned as this one is."""
        return dataclasses.replace(self, task=task)

    @property
    def data(self) -> Observed:
        return self.task.layout.data

    @property
    def size(self) -> tuple[int, int]:
        """The number of samples and of variables."""
        return self.data.shape[self.axis], self.data.shape[1 - self.axis]

    def block(self) -> tuple[int, int]:
        """The samples and variables of a pilot."""

        def cost(samples: int, variables: int) -> float:
            return self.cost(samples, variables) + _EACH_CELL * samples * variables

        # A block that is narrower than the table would flatter some models, and hamper others.
        samples, variables = self.size
        aspect = min(self.aspect, samples / variables)
        return affordable(cost, samples, variables, aspect, PILOT + cost(1, 1))

    def strip(self) -> tuple[int, int]:
        """The samples to learn from and the variables to take at a time, to cover all variables."""

        def cost(samples: int, width: int) -> float:
            return self.cost(samples, width) * len(windows(self.size[1], width))

        return affordable(cost, *self.size, self.aspect, BUDGET)
