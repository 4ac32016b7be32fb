"""How large the error is, and how wide the intervals are."""

import numpy as np

from jaxsvt._fit.models.base import Misses, Model
from jaxsvt._fit.models.units import rms
from jaxsvt._fit.tables.observed import Observed

# Entries at which a model is asked for its own opinion.
_ASKED = 1500


class Calibrated(Model):
    """A model whose `std` is stretched by what made it right on held-out entries."""

    model: Model
    stretch: float

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.model.mean(rows, cols)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.stretch * self.model.std(rows, cols)

    def fold_in(self, new: Observed) -> np.ndarray:
        return self.model.fold_in(new)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return self.model.factors()

    @property
    def rank(self) -> int:
        return self.model.rank

    @property
    def unit(self) -> float:
        return self.model.unit

    @property
    def faint(self) -> float:
        return self.model.faint


def wobble(errors: np.ndarray) -> float:
    """The standard error of `rms(errors)`, as a share of it."""
    if not errors.any():
        return 0.0
    return float(np.std(np.square(errors / rms(errors))) / (2 * len(errors) ** 0.5))


def calibrate(model: Model, data: Observed, misses: list[Misses]) -> Model:
    """Set the model's error, and stretch its `std` until 90% intervals hold 90% of the misses."""
    if not misses:
        # All that is known is the model's own opinion, which is best asked about the gaps.
        m, n = data.shape
        rows, cols = np.divmod(np.linspace(0, m * n - 1, min(m * n, _ASKED)).astype(int), n)
        gaps = ~np.isin(rows * n + cols, data.rows.astype(int) * n + data.cols)
        gaps |= not gaps.any()
        return model.noting(error=rms(model.std(rows[gaps], cols[gaps])))
    error, std = map(np.concatenate, zip(*misses, strict=True))
    scores = np.divide(np.abs(error), std, out=np.zeros_like(std), where=std > 0)
    # One entry's worth of caution, as in conformal prediction.
    level = min(1.0, 0.9 * (1 + 1 / len(scores)))
    stretch = max(float(np.quantile(scores, level)) / 1.645, 1e-3)
    account = model.account.replace(error=rms(error), wobble=wobble(error))
    return Calibrated(model, stretch, account=account)
