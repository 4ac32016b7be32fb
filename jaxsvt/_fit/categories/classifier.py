"""The model of one category: its experts, pooled by their held-out likelihood."""

from collections.abc import Iterator

import numpy as np

from jaxsvt._fit.categories.discriminants import discriminants
from jaxsvt._fit.categories.evidence import Evidence
from jaxsvt._fit.categories.experts import Contingency, Expert, Votes, embedded, softmax
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tools.predictors import Predictors, common_levels, has_many_levels

_ROWS = 12_000  # To learn from. Contingency tables count all.
_CELLS = 2**21  # Rows by levels that are held at one time, but for the rows that each level needs.
_EACH = 4
_LEAVES = 100  # What a row holds in a forest, in such cells.
_GAIN, _TABLES = 5.0, 4  # The log-likelihood that a table has to gain, and the most that are kept.
_FIRM = 4.0  # The precision of the belief that the weights are those of `_pooled`'s start.
_PLACES = "unit", "before", "after"


def _pooled(
    opinions: list[np.ndarray], general: int, levels: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """The weights of a logarithmic opinion pool. Their sum may pass one, which sharpens it.

    The first `general` opinions start with equal ones, and the others with none.
    """
    from scipy.optimize import minimize  # JAX requires SciPy, but it is slow to import.

    stack, own = np.array(opinions), (np.arange(len(levels)), levels)
    start = np.where(np.arange(len(stack)) < general, 1 / general, 0)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        found = softmax(np.tensordot(weights, stack, 1) + np.log(prior))
        value = _FIRM / 2 * np.sum((weights - start) ** 2) - np.log(found[own] + 1e-300).sum()
        found[own] -= 1
        return value / len(levels), (
            np.tensordot(stack, found, 2) + _FIRM * (weights - start)
        ) / len(levels)

    return minimize(loss, start, jac=True, bounds=[(0, None)] * len(start), tol=1e-6).x


class Classifier(Record):
    """It tells the category at `target` from the other columns, and from neighbouring rows.

    Attributes:
        marked: The levels of the other categories that have indicators.
        weights: `(2, experts)`: for the fitted rows, and for new ones, which have no neighbours.
        excess: The share of held-out levels that were wrong, less the share that it expected.
    """

    target: int
    marked: dict[int, np.ndarray]
    predictors: Predictors
    experts: tuple[Expert, ...]
    weights: np.ndarray
    excess: float

    @classmethod
    def learn(cls, evidence: Evidence, target: int, size: int) -> "Classifier":
        codes = evidence.codes[target]
        rows = np.random.default_rng(0).permutation(np.flatnonzero(codes >= 0))
        prior = (np.bincount(codes[rows], minlength=size) + 0.5) / (len(rows) + size / 2)
        rows = rows[: min(_ROWS, max(_CELLS // size, _EACH * size))]
        marked = {j: common_levels(own) for j, own in evidence.codes.items() if j != target}
        table, levels = evidence.features(marked, rows), codes[rows]
        predictors = Predictors.of(table, embedded(levels, size))
        x = predictors.scaled(table)
        found = [*discriminants(x, levels, prior, quadratic=not has_many_levels(codes))]
        found.append(Votes.learn(predictors, x, levels, prior))

        tables = []
        # Indicators have told the others all that a table of few levels by few would.
        names = [j for j in marked if has_many_levels(evidence.codes[j]) or has_many_levels(codes)]
        for name in *names, *_PLACES:
            grouping = evidence.grouping(name, target, size)
            grouping = grouping._replace(keys=grouping.keys[rows])
            expert, opinion = Contingency.learn(name, grouping, levels, prior)
            if (gain := opinion[np.arange(len(rows)), levels].sum()) > _GAIN:
                tables.append((gain, (expert, opinion)))
                tables = sorted(tables, key=lambda pair: -pair[0])[:_TABLES]
        experts, opinions = zip(*found, *(pair for _, pair in tables), strict=True)

        weights = np.tile(_pooled(list(opinions), len(found), levels, prior), (2, 1))
        placed = np.array([getattr(expert, "name", None) in _PLACES for expert in experts])
        if placed.any():
            weights[1] = _pooled(
                [o * ~p for o, p in zip(opinions, placed, strict=True)], len(found), levels, prior
            )
        held = softmax(np.tensordot(weights[0], opinions, 1) + np.log(prior))
        excess = np.mean(held.argmax(axis=1) != levels) - np.mean(1 - held.max(axis=1))
        return cls(target, marked, predictors, experts, weights, float(excess))

    def probabilities(
        self, evidence: Evidence, rows: np.ndarray, rng: np.random.Generator | None = None
    ) -> Iterator[np.ndarray]:
        """Rows by levels, a few of the `rows` at a time. With `rng`, the parameters are drawn."""
        prior, weights = self.experts[0].prior, self.weights[int(evidence.apart)]
        used = [(w, e.ready(rng)) for w, e in zip(weights, self.experts, strict=True) if w]
        keys = {
            expert.name: evidence.grouping(expert.name, self.target, len(prior)).keys
            for expert in self.experts
            if isinstance(expert, Contingency)
        }
        width = len(prior) + evidence.numbers.shape[1] + _LEAVES
        for part in np.array_split(rows, 1 + len(rows) * width // _CELLS):
            x = self.predictors.scaled(evidence.features(self.marked, part))
            own = {name: each[part] for name, each in keys.items()}
            scores = np.tile(np.log(prior), (len(part), 1))
            yield softmax(sum((w * opinion(x, own) for w, opinion in used), scores))
