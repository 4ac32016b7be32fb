"""How large the error is, and how wide the intervals are."""

import numpy as np

from jaxsvt._fit.choice.holdout import Holdout
from jaxsvt._fit.choice.pattern import Depths
from jaxsvt._fit.models.base import Model, Wrapper
from jaxsvt._fit.models.contest import Misses
from jaxsvt._fit.models.units import rms
from jaxsvt._fit.tables.observed import Observed

# Entries at which a model is asked for its own opinion.
_ASKED = 1500
# Entries that it takes to place a 90% interval at one depth.
_BAND = 60


class Calibrated(Wrapper):
    """A model whose `std` is stretched by what made it right on held-out entries."""

    stretch: float

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.stretch * self.model.std(rows, cols)


class Widening(Wrapper):
    """The same with a stretch that rises with the depth into a gap."""

    depths: Depths
    knots: np.ndarray  # Logarithms of depths.
    stretches: np.ndarray

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        depth = np.log(self.depths.at(rows, cols))
        return np.interp(depth, self.knots, self.stretches) * self.model.std(rows, cols)


def wobble(errors: np.ndarray, groups: np.ndarray) -> float:
    """The standard error of `rms(errors)`, as a share of it, if only groups are independent."""
    if not errors.any():
        return 0.0
    excess = np.bincount(groups, np.square(errors / rms(errors)) - 1)
    return float(np.linalg.norm(excess) / (2 * len(errors)))


def _stretch(scores: np.ndarray) -> float:
    """The factor that puts 90% of these errors, each over its `std`, inside their interval."""
    # One entry's worth of caution, as in conformal prediction.
    level = min(1.0, 0.9 * (1 + 1 / len(scores)))
    return max(float(np.quantile(scores, level)) / 1.645, 1e-3)


def _rising(depths: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log depths and their stretches. Octaves are pooled until each is ample and above the last."""
    octaves = np.ceil(np.log2(depths))
    bands: list[np.ndarray] = []
    for octave in np.unique(octaves):
        band, last = octaves == octave, octave == octaves.max()
        while bands and (
            bands[-1].sum() < _BAND
            or (last and band.sum() < _BAND)
            or _stretch(scores[band]) <= _stretch(scores[bands[-1]])
        ):
            band |= bands.pop()
        bands.append(band)
    centres = [np.log(depths[band]).mean() for band in bands]
    return np.array(centres), np.array([_stretch(scores[band]) for band in bands])


def unchecked(model: Model, data: Observed) -> Model:
    """With nothing held out, all there is is the model's own opinion about the gaps."""
    m, n = data.shape
    rows, cols = np.divmod(np.linspace(0, m * n - 1, min(m * n, _ASKED)).astype(int), n)
    gaps = ~np.isin(rows * n + cols, data.rows.astype(int) * n + data.cols)
    gaps |= not gaps.any()
    return model.noting(error=rms(model.std(rows[gaps], cols[gaps])), checked=False)


def calibrate(
    model: Model, misses: Misses, holdout: Holdout, depths: np.ndarray, groups: np.ndarray
) -> tuple[Model, Misses]:
    """Set the model's error, and stretch its `std` until 90% intervals hold 90% of the misses.

    Also returns the misses with their stretched `std`.
    """
    error, std = misses
    scores = np.divide(np.abs(error), std, out=np.zeros_like(std), where=std > 0)
    found: Model
    if holdout.depths is None:
        found, stretch = Calibrated(model, _stretch(scores)), np.array(_stretch(scores))
    else:
        knots = _rising(depths, scores)
        stretch = np.interp(np.log(depths), *knots)
        stretch *= (more := _stretch(scores / stretch))
        found = Widening(model, holdout.depths, knots[0], knots[1] * more)
    size = rms(error)
    if holdout.gaps and std.any():
        # The real gaps may lie deeper than those held out, or in lines with larger units.
        size *= rms(found.std(*holdout.gaps)) / rms(stretch * std)
    account = model.account.replace(
        error=size, wobble=wobble(error, groups), gaps=holdout.kind, checked=holdout.alike
    )
    return found.replace(account=account), Misses(error, stretch * std)
