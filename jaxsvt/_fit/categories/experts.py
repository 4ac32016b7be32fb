"""What an expert on the levels of a category is, and two of them: a forest and a table of counts.

Each `learn` gives the expert, and its opinion of the rows that it learned from as if it had not
seen them. An opinion is the logarithm of the factor by which it would change each level's prior.
"""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsvt._fit.categories.evidence import Grouping
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tools.forest import Forest
from jaxsvt._fit.tools.predictors import Predictors

_BELIEFS = 0.1, 1.0, 10.0, 100.0  # Rows' worth of belief that a group is like the whole table.
_DOUBT = 0.02  # The share of the prior in a forest's vote, and in any other at a tenth of that.
_TREES, _GROWN = (24, 100), 300_000  # Their fewest and most, and the rows in all of them.
_OUTPUTS = 8  # The levels of a larger category are random points in this many dimensions.
_SPLIT = 3  # The fewest rows of a node that is split.

# From the features of some rows, with their gaps, and their keys in each grouping, to an opinion.
Opinion = Callable[[np.ndarray, dict[Any, np.ndarray]], np.ndarray]


def softmax(scores: np.ndarray) -> np.ndarray:
    found = np.exp(scores - scores.max(axis=1, keepdims=True))
    return found / found.sum(axis=1, keepdims=True)


def opinion_of(
    probabilities: np.ndarray, prior: np.ndarray, doubt: float = _DOUBT / 10
) -> np.ndarray:
    return np.log((1 - doubt) * probabilities / prior + doubt)


def best_of(tried: dict[float, np.ndarray], levels: np.ndarray) -> float:
    return max(tried, key=lambda key: tried[key][np.arange(len(levels)), levels].sum())


def counts_of(keys: np.ndarray, levels: np.ndarray, shape: tuple[int, int], weights: Any) -> Any:
    from scipy import sparse  # JAX requires it, but it is slow to import.

    return sparse.csr_array((weights * np.ones(len(keys)), (keys, levels)), shape=shape)


def weights_of(count: int, rng: np.random.Generator | None) -> np.ndarray:
    """Those of the Bayesian bootstrap, or ones."""
    return np.ones(count) if rng is None else rng.exponential(size=count)


class Expert(Record, abc.ABC):
    prior: np.ndarray

    @abc.abstractmethod
    def ready(self, rng: np.random.Generator | None = None) -> Opinion:
        """With `rng`, its parameters are drawn."""


class Votes(Expert):
    predictors: Predictors  # They fill the gaps of its features.
    forest: Forest
    levels: np.ndarray

    @classmethod
    def learn(
        cls, predictors: Predictors, x: np.ndarray, levels: np.ndarray, prior: np.ndarray
    ) -> tuple[Expert, np.ndarray]:
        trees = int(np.clip(_GROWN / len(x), *_TREES))
        forest = Forest.grow(predictors.filled(x), embedded(levels, len(prior)), trees, _SPLIT)
        expert = cls(prior, predictors, forest, levels)
        return expert, opinion_of(expert.forest.mean(expert._leaves(None)), prior, _DOUBT)

    def _leaves(self, rng: np.random.Generator | None) -> Any:
        count = len(self.levels)
        y = counts_of(np.arange(count), self.levels, (count, len(self.prior)), 1)
        return self.forest.leaf_means(y, weights_of(count, rng))

    def ready(self, rng: np.random.Generator | None = None) -> Opinion:
        leaves, fill = self._leaves(rng), self.predictors.filled
        return lambda x, _: opinion_of(self.forest.mean(leaves, fill(x)), self.prior, _DOUBT)


def embedded(levels: np.ndarray, size: int) -> np.ndarray:
    """Each as a point, such that different ones are about equally far apart."""
    if size <= _OUTPUTS:
        return np.eye(size)[levels, int(size == 2) :]
    return np.random.default_rng(0).normal(size=(size, _OUTPUTS))[levels]


class Contingency(Expert):
    """The levels of the rows that share a row's key in the grouping of this `name`."""

    name: Any
    counts: Any  # Sparse, keys by levels. The last row is empty, for a key that is not known.
    belief: float

    @classmethod
    def learn(
        cls, name: Any, grouping: Grouping, levels: np.ndarray, prior: np.ndarray
    ) -> tuple[Expert, np.ndarray]:
        """`grouping` has the keys of the rows with these `levels`."""
        keys, examples = grouping
        counts = counts_of(
            examples[0], examples[1], (examples[0].max(initial=0) + 2, len(prior)), 1
        )
        others = _rows(counts, keys)
        own = np.arange(len(keys)), levels
        others[own] = np.maximum(others[own] - 1, 0)
        tried = {belief: _shrunk(others, prior, belief) for belief in _BELIEFS}
        belief = best_of(tried, levels)
        return cls(prior, name, counts, belief), tried[belief]

    def ready(self, rng: np.random.Generator | None = None) -> Opinion:
        counts = self.counts.copy()
        counts.data = counts.data if rng is None else rng.gamma(counts.data)
        return lambda _, keys: _shrunk(_rows(counts, keys[self.name]), self.prior, self.belief)


def _rows(counts: Any, keys: np.ndarray) -> np.ndarray:
    last = counts.shape[0] - 1
    return counts[np.where(keys < 0, last, np.minimum(keys, last))].toarray()


def _shrunk(counts: np.ndarray, prior: np.ndarray, belief: float) -> np.ndarray:
    shares = (counts + belief * prior) / (counts.sum(axis=1, keepdims=True) + belief)
    return opinion_of(shares, prior)
