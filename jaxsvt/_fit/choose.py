"""Pick the kind of model that suits the data."""

import itertools

import numpy as np

from jaxsvt._fit.gaussian import suits, try_gaussian
from jaxsvt._fit.model import Model
from jaxsvt._fit.observed import Observed
from jaxsvt._fit.path import fit_linear
from jaxsvt._fit.plain import fit_constant, fit_noiseless, fit_penalized
from jaxsvt._fit.trials import Layout, Report, calibrate, folds, importance, wobble
from jaxsvt._fit.tune import search, try_factors
from jaxsvt._fit.units import candidates, rms
from jaxsvt._problems import Problem

# With this many rows to a column, a full covariance loses next to nothing to the best rank.
_LONG = 10
# If a few outliers leave the error this uncertain, at least this many entries are tested.
_WOBBLY = 0.2
_MORE = 4000
# Errors as shares of the spread: one that cannot be bettered, one that hints at noiseless data,
# and one that does so if the entries are scarce.
_ROUNDING, _CLEAN, _STALLED = 1e-6, 1e-3, 0.05


def fit_model(
    data: Observed | Problem,
    *,
    rank: int | None = None,
    mu: float | None = None,
    progress: Report | None = None,
) -> Model:
    """Fit a model with no tuning. The same input gives the same model."""
    done = itertools.count(1)

    def report(step: int, most: int, error: float) -> None:
        # One count runs through all the trials.
        if progress:
            total = next(done)
            progress(total, total - step + most, error)

    if isinstance(data, Problem):
        return fit_linear(data, rank, mu, report)
    layout = Layout(data)
    if mu is not None:
        return fit_penalized(layout, mu, rank, report)
    if (data.values[:64] == data.values[0]).all() and data.values.min() == data.values.max():
        return fit_constant(layout)
    if not layout.small:
        return fit_noiseless(layout, rank) or _fit_noisy(layout, rank, report)
    # Here only the exact fit would need compiling, so it waits for a sign that it can do better.
    model = _fit_noisy(layout, rank, report)
    left = model.error / rms(model.units.scale)
    scarce = len(data.values) < 3 * (model.rank + 1) * sum(data.shape)
    if _ROUNDING < left < (_STALLED if scarce else _CLEAN):
        return fit_noiseless(layout, rank) or model
    return model


def _fit_noisy(layout: Layout, rank: int | None, report: Report) -> Model:
    """The factor model or a full covariance, whichever does better on held-out entries."""
    data = layout.data
    if data.weights is not None:
        data = data._replace(weights=np.square(importance(data)))
        layout = Layout(data)
    held, choices = folds(data), candidates(data)
    tested = np.concatenate(held or [np.zeros(0, int)])
    scale = choices[-1].at(data.rows[tested], data.cols[tested])[1]

    def ratio(a: np.ndarray, b: np.ndarray) -> float:
        # In each line's own unit, and as they are. There the outliers of the line with the
        # largest unit would decide a mean square alone.
        if not b.any():
            return 1.0
        own = scale[: len(a)]
        return (np.abs(a).sum() / np.abs(b).sum() * (rms(a / own) / rms(b / own))) ** 0.5

    rival = try_gaussian(data, held, report) if held and rank is None and suits(data) else None
    long = max(data.shape) >= _LONG * min(data.shape)
    for trial in search(layout, choices, rank, held[0] if held else None, ratio, report):
        if rival and long and ratio(rival.misses[0].error, trial.errors) < 1:
            break
    best = try_factors(layout, trial, rank, held)
    if rival and ratio(rival.errors, best.errors) < 1:
        best = rival
    if held and wobble(best.errors) > _WOBBLY:
        best.misses.extend(map(best.test, folds(data, _MORE)[len(held) :]))
    return calibrate(best.finish(), data, best.misses).replace(dtype=layout.dtype)
