"""How far each entry lies from a robust fit. A long table's fit is guided by a sample of it."""

import copy
from typing import NamedTuple

import numpy as np

from jaxsvt._fit.models.factors.posterior import Lines, Prior
from jaxsvt._fit.models.factors.variational import Belief, finish
from jaxsvt._fit.models.sample import some_lines
from jaxsvt._fit.screening.robust import MIDDLE, MILD, STRICT, Guide, RobustFit
from jaxsvt._fit.tables.observed import Observed

# The sample has this many lines, or this many for each one of the short side.
_SAMPLE, _EACH = 3000, 40


class Scores(NamedTuple):
    """For each entry. What is left out of the fit is predicted; the rest is fitted."""

    mean: np.ndarray
    std: np.ndarray
    residual: np.ndarray  # Deviations from the fit.
    marginal: np.ndarray  # Deviations from the middle of its line.


def _guide(sample: RobustFit, belief: Belief) -> Guide:
    sides = finish(belief, sample.layout.counts(), sample.rank)
    long, short, zeros = sides[sample.long], sides[1 - sample.long], np.zeros(sample.rank + 1)
    prior = Prior(long.prior_mean, long.prior_var, np.eye(len(zeros)), zeros, zeros)
    lines, bands, others = sample.noises
    # The sample has few entries far from the middle, where the noise is no less than nearer in.
    down, up = (np.maximum.accumulate(b) for b in (bands[MIDDLE::-1], bands[MIDDLE:]))
    noises = [lines, np.append(down[:0:-1], up), others]
    noises[0 if sample.axis == sample.long else 2] = None
    index, count = sample.data.lines(1 - sample.long), len(short.mean)
    total, entries = (np.bincount(index, w, count) for w in (sample.say / sample.weights, None))
    says = total / np.maximum(entries, 1)
    return Guide(Lines(short.mean, short.cov), prior, belief.variance, noises, sample.level, says)


def _follow(fit: RobustFit, guide: Guide) -> None:
    """Fit each line of the long side once, and again with care where an entry stands out."""
    data, marginal = fit.data, fit.scores
    fit.guide, fit.rank, fit.layout.precise = guide, len(guide.prior.mean) - 1, True
    fit.say = guide.says[data.lines(1 - fit.long)] * fit.weights
    start = copy.copy(fit)
    fit.sweep(*MILD)
    far = np.flatnonzero((fit.scores > STRICT[1]) | (marginal > MILD[1]))
    if not len(far):
        return
    chosen = np.bincount(data.lines(fit.long)[far], minlength=max(data.shape)) > 0
    doubtful, entries = start.part(chosen)
    for tails in STRICT, STRICT, MILD:
        doubtful.settle(*tails)
    fit.mean[entries], fit.std[entries] = doubtful.mean, doubtful.std
    fit.scores[entries] = doubtful.scores


def robust_scores(
    data: Observed, held: np.ndarray, trusted: np.ndarray | None = None, widest: int = 64
) -> Scores:
    """Fit all entries but those `held` out. Those that prove wild have no say, unless `trusted`."""
    fit = RobustFit(data, held, held & False if trusted is None else trusted)
    marginal, count = fit.scores.copy(), max(_SAMPLE, _EACH * min(data.shape))
    if fit.layout.dense and max(data.shape) >= 4 * count:
        sample = fit.part(some_lines(data, count, count / 10))[0]
        sample.grow(widest)
        if sample.belief:
            _follow(fit, _guide(sample, sample.belief))
    else:
        fit.grow(widest)
    centre, scale = fit.units.at(data.rows, data.cols)
    return Scores(centre + scale * fit.mean, scale * fit.std, fit.scores, marginal)
