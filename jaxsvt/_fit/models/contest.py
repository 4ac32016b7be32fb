"""How a kind of model enters the contest on held-out entries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.models.layout import Layout
from jaxsvt._fit.models.order import Order
from jaxsvt._fit.tables.observed import Observed

# Told the step, the most steps and the error.
Report = Callable[[int, int, float], None]
# Scattered gaps are filled well enough by factors to try more only in this many cells.
_CHEAP = 2**16


class Misses(NamedTuple):
    """A model's errors on entries that it did not see, and the `std` that it gave for them."""

    error: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, model: Model, held: Observed) -> "Misses":
        error = (held.values - model.mean(held.rows, held.cols)) * held.importance()
        return cls(error, model.std(held.rows, held.cols))


class Candidate(NamedTuple):
    """A kind of model: its misses on the first folds, and calls that fit it to all or again."""

    misses: list[Misses]
    finish: Callable[[], Model]
    test: Callable[[np.ndarray], Misses]  # Without one more fold.

    @property
    def errors(self) -> np.ndarray:
        return np.concatenate([misses.error for misses in self.misses])


class Contest(NamedTuple):
    """What each kind of model is given.

    Attributes:
        layout: The entries.
        folds: The sets of entries to hold out, one at a time. There may be none.
        quick: Whether most gaps are single entries, which need no more than the usual models.
        ratio: Compares two sets of errors, at the first folds. Below one, the first is better.
        report: To be told of each step.
        rivals: The candidates so far.
    """

    layout: Layout
    folds: list[np.ndarray]
    quick: bool
    ratio: Callable[[np.ndarray, np.ndarray], float]
    report: Report
    rivals: list[Candidate]

    @property
    def orders(self) -> tuple[Order | None, Order | None]:
        """The orders that are worth a model of their own, which takes no weights."""
        data = self.layout.data
        cells = data.shape[0] * data.shape[1]
        affordable = not self.quick or cells <= _CHEAP
        usable = self.folds and data.weights is None and len(data.values) >= cells / 5
        return self.layout.orders if affordable and usable else (None, None)

    def enter(self, fit: Callable[[Observed], Model]) -> Candidate:
        """The candidate for a function that fits any entries. It never sees those held out."""
        data = self.layout.data

        def test(fold: np.ndarray) -> Misses:
            return Misses.of(fit(data.without(fold)), data.subset(fold))

        return Candidate([*map(test, self.folds[:1])], lambda: fit(data), test)


# Enters one kind of model, in as many variants as suit the data. That may be none.
Learner = Callable[[Contest], list[Candidate]]
