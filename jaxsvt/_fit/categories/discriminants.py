"""Linear and quadratic discriminants. Each level is a Gaussian, with the gaps integrated out."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsvt._fit.categories.experts import (
    Expert,
    Opinion,
    best_of,
    counts_of,
    opinion_of,
    softmax,
    weights_of,
)
from jaxsvt._fit.tools.conditional import Normal, blocks, condition
from jaxsvt._fit.tools.normal import distances

_FOLDS = 5
_RIDGES = 0.003, 0.1, 1.0  # Added to the variance within levels, where the whole is one.
_STEPS = 6  # Of EM. Each leaves about the share of the gaps of its error.
_FREEDOM = 20  # That of Student's tails, which keep one far feature from deciding.


class Discriminants(Expert):
    """All levels have one covariance, or `quadratic`ally each its own, shrunk to that.

    Attributes:
        x: The rows that it learned from, with their gaps filled given their `levels`.
        spread: The mean covariance that those fills lack.
    """

    x: np.ndarray
    levels: np.ndarray
    spread: np.ndarray
    ridge: float = _RIDGES[0]
    quadratic: bool = False

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The mean of each level, the rows less theirs, and the common covariance."""
        (m, n), size = self.x.shape, len(self.prior)
        members = counts_of(self.levels, np.arange(m), (size, m), weights)
        # One more row at the centre, and one with no correlation, steady a small table.
        means = members @ self.x / (members.sum(axis=1)[:, None] + 1)
        within = self.x - means[self.levels]
        cov = (within.T * weights @ within + np.eye(n)) / (weights.sum() + 1)
        return means, within, cov + self.spread + self.ridge * np.eye(n)

    def ready(self, rng: np.random.Generator | None = None) -> Opinion:
        weights, n = weights_of(len(self.x), rng), self.x.shape[1]
        means, within, common = self.moments(weights)
        covs = []
        for level in range(len(self.prior)) if self.quadratic else ():
            own, w = within[self.levels == level], weights[self.levels == level]
            rest = w.sum() * (self.spread + self.ridge * np.eye(n)) + (n + 1) * common
            covs.append((own.T * w @ own + rest) / (w.sum() + n + 1))

        def opinion(x: np.ndarray, _: Any) -> np.ndarray:
            losses = np.empty((len(x), len(means))) if covs else distances(x, means, common)[0]
            power = _FREEDOM + np.sum(~np.isnan(x), axis=1)
            for level, cov in enumerate(covs):
                squares, logs = distances(x, means[level, None], cov)
                losses[:, level] = power * np.log1p(squares[:, 0] / _FREEDOM) + logs
            return opinion_of(softmax(np.log(self.prior) - losses / 2), self.prior)

        return opinion

    def cross_validated(self, x: np.ndarray) -> np.ndarray:
        """Its opinion of its own rows, as they were given, each from the other folds."""
        fold, found = np.arange(len(x)) % _FOLDS, np.empty((len(x), len(self.prior)))
        for k in range(min(_FOLDS, len(x))):
            others = self.replace(x=self.x[fold != k], levels=self.levels[fold != k])
            found[fold == k] = others.ready()(x[fold == k], {})
        return found


def discriminants(
    x: np.ndarray, levels: np.ndarray, prior: np.ndarray, quadratic: bool
) -> Iterator[tuple[Expert, np.ndarray]]:
    """The linear expert, and if asked the `quadratic` one, each with its held-out opinion."""
    (m, n), parts = x.shape, list(blocks(np.isnan(x))) if x.size else []
    expert = Discriminants(prior, np.nan_to_num(x), levels, np.diag(np.isnan(x).mean(axis=0)))
    for _ in range(_STEPS if parts else 0):
        means, _, cov = expert.moments(np.ones(m))
        within, _, total = condition(x - means[levels], parts, Normal(np.zeros(n), cov))
        expert = expert.replace(x=within + means[levels], spread=(total + total.T) / (2 * m))
    tried = {ridge: expert.replace(ridge=ridge).cross_validated(x) for ridge in _RIDGES}
    yield (expert := expert.replace(ridge=best_of(tried, levels))), tried[expert.ridge]
    if quadratic:
        yield (expert := expert.replace(quadratic=True)), expert.cross_validated(x)
