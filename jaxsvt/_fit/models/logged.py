"""Skewed columns of amounts, fitted as logarithms."""

import functools

import numpy as np

from jaxsvt._fit.models.base import Model, Wrapper
from jaxsvt._fit.models.rows import law_of
from jaxsvt._fit.models.spectrum import trivial_factors
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record

# What has no logarithm is put this many of the column's deviations below its least.
_NOWHERE = 1e3
# A fill may exceed the column's largest amount by this many of those deviations.
_BEYOND = 1.5
_EVIDENCE = 100


@functools.cache
def _intervals() -> tuple[np.ndarray, np.ndarray]:
    """Log deviations, and the half-width about a log-normal's mean of one that holds 90%."""
    from scipy.special import ndtr  # JAX requires it, but it is slow to import.

    sigma = np.geomspace(1e-4, 10, 200)
    low, high = np.zeros_like(sigma), np.full_like(sigma, 2.0)
    for _ in range(50):
        width = (low + high) / 2
        ends = np.log(np.maximum([1 - width, 1 + width], 1e-300)) / sigma + sigma / 2
        enough = ndtr(ends[1]) - ndtr(ends[0]) >= 0.9
        low, high = np.where(enough, low, width), np.where(enough, width, high)
    return sigma, high


class Logs(Record):
    """`log(x + shift)` in the `chosen` columns. Each array has one number for each column."""

    chosen: np.ndarray
    shift: np.ndarray  # Zero if every amount is positive.
    span: np.ndarray  # (2, n): the least logarithm, and the largest that is to be expected.
    high: np.ndarray  # The logarithm that one entry in a hundred exceeds.
    spread: np.ndarray  # The logarithms' standard deviation.
    lift: float = 0.5  # The mean is `exp(mean + lift std²)`. A half is right for a normal.

    def refuses(self, data: Observed) -> np.ndarray:
        """Whether each entry is a negative amount."""
        return self.chosen[data.cols] & (data.values < 0)

    def forward(self, data: Observed) -> Observed:
        cols, moved = data.cols, data.values + self.shift[data.cols]
        # A zero in a new row may be the first of its column.
        below = self.span[0, cols] - np.where(moved < 0, _NOWHERE, 0) * self.spread[cols]
        logs = np.log(moved, out=below, where=moved > 0)
        return data.replace(values=np.where(self.chosen[cols], logs, data.values))

    def tuned(self, error: np.ndarray, std: np.ndarray, cols: np.ndarray) -> "Logs":
        """With a lower `lift`, if these errors of logarithms reach less far up than a normal's."""
        chosen, lifts = self.chosen[cols], np.linspace(0.2, 0.5, 16)
        if chosen.sum() < _EVIDENCE:
            return self
        sigma = np.minimum(std, 1.1 * self.spread[cols])[chosen]
        ratios = np.exp(np.minimum(error[chosen] - np.outer(lifts, sigma**2), 10))
        fair = ratios.mean(axis=1) + ratios.std(axis=1) / len(sigma) ** 0.5 >= 1
        return self.replace(lift=float(lifts[fair].max(initial=lifts[0])))

    def _bounded(
        self, mean: np.ndarray, std: np.ndarray, cols: np.ndarray, excess: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of an amount's mean, and its own `std`, within the range plus `excess`."""
        sigma, most = np.minimum(std, 1.1 * self.spread[cols]), self.span[1] + _BEYOND * self.spread
        return np.clip(
            mean + self.lift * sigma**2, -700, np.minimum(most[cols] + excess, 700)
        ), sigma

    def width(self, mean: np.ndarray, std: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The `std` of an amount, from the mean and `std` of its logarithm."""
        (centre, sigma), (sigmas, widths) = self._bounded(mean, std, cols), _intervals()
        width = np.exp(centre) * sigma * np.interp(sigma, sigmas, widths / sigmas) / 1.645
        return np.where(self.chosen[cols], width, std)

    def amount(
        self, mean: np.ndarray, std: np.ndarray, cols: np.ndarray, excess: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The mean of an amount, from the same.

        The mean of an amount lies above its median, and the more so the less sure it is. But one
        large fill that is over twice the truth can cost more than all the others gain. So a fill
        among the column's highest is held to twice what the amount is 95% sure to reach.
        """
        centre, sigma = self._bounded(mean, std, cols, excess)
        safe = np.maximum(self.high[cols], mean - 1.645 * sigma + np.log(2))
        amount = np.maximum(np.exp(np.minimum(centre, safe)) - self.shift[cols], 0)
        return np.where(self.chosen[cols], amount, mean)


class Logged(Wrapper):
    """A model of logarithms, which answers in amounts. It is not of low rank in those."""

    logs: Logs
    shape: tuple[int, int]
    size: float  # The `unit` of the amounts.
    noise_share: float = 0.6  # See `RowLaw.of`. The mean of variances lies above their median.

    @property
    def unit(self) -> float:
        return self.size

    @property
    def faint(self) -> float:
        return 0.0

    def _moment(self, which: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """An amount's mean or `std` needs both of its logarithm's. Other entries need their own."""
        queries, chosen = (self.model.mean, self.model.std), self.logs.chosen[cols]
        found = np.array(queries[which](rows, cols), float)
        if chosen.any():
            both = [found[chosen], queries[1 - which](rows[chosen], cols[chosen])][:: 1 - 2 * which]
            found[chosen] = (self.logs.amount, self.logs.width)[which](
                both[0], both[1], cols[chosen]
            )
        return found

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._moment(0, rows, cols)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._moment(1, rows, cols)

    def fold_in(self, new: Observed) -> np.ndarray:
        new = self.logs.forward(new)
        mean, std = (
            self.model.fold_in(new),
            law_of(self.model, self.shape, self.noise_share).deviations(new),
        )
        # A row may be larger than any in the fit, by as much as its own entries are.
        chosen = self.logs.chosen[new.cols]
        excess = np.zeros((new.shape[0], 1))
        beyond = new.values - self.logs.span[1, new.cols]
        np.maximum.at(excess[:, 0], new.rows[chosen], beyond[chosen])
        return self.logs.amount(mean, std, np.arange(self.shape[1]), excess)

    def dense(self) -> np.ndarray:
        table = np.empty(self.shape)
        for start in range(0, table.size, 2**20):
            cells = np.arange(start, min(start + 2**20, table.size))
            table.ravel()[cells] = self.mean(*np.divmod(cells, self.shape[1]))
        return table

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return trivial_factors(self.dense())


def logged(model: Model, logs: Logs, shape: tuple[int, int]) -> Model:
    sizes = np.where(logs.chosen, np.exp(logs.span.mean(axis=0)), 0)
    columns = f"{logs.chosen.sum()} column{'s' * int(logs.chosen.sum() != 1)}"
    words = f"{model.diagnostics.description}, {columns} on a log scale"
    diagnostics = model.diagnostics.replace(description=words)
    return Logged(model, logs, shape, float(sizes.max()), diagnostics=diagnostics)
