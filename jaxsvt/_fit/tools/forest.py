"""Extremely randomised trees (Geurts, Ernst and Wehenkel 2006), all grown together by levels."""

from typing import Any

import numpy as np

from jaxsvt._fit.tables.record import Record

_SEEN = 0.75  # The share of the rows that a tree sees. The others test it.
_DEEPEST = 24
_TRIES = 5, 12  # The fewest and the most random splits, of which a node takes the best.


def _split(
    x: np.ndarray, y: np.ndarray, rows: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A feature, or -1, and a threshold for each node. `rows` has theirs one after another."""
    starts, nodes, y = np.cumsum(counts) - counts, len(counts), y.take(rows, axis=1)
    totals, cells = np.add.reduceat(y, starts, axis=1), rows * x.shape[1]
    best, features, thresholds = np.zeros(nodes), np.full(nodes, -1), np.zeros(nodes, np.float32)
    for _ in range(int(np.clip(x.shape[1] / 2, *_TRIES))):
        feature = rng.integers(x.shape[1], size=nodes)
        values = x.take(cells + np.repeat(feature, counts))
        # Between two of the node's own values, which suits skewed features and tied ones.
        a, b = values[starts + (rng.random((2, nodes)) * counts).astype(np.intp)]
        threshold = a + rng.random(nodes, np.float32) * (b - a)
        left = (values <= np.repeat(threshold, counts)).astype(np.float32)
        size = np.add.reduceat(left, starts)
        excess = np.add.reduceat(y * left, starts, axis=1) - totals * (size / counts)
        gain = np.square(excess).sum(axis=0) * counts / np.maximum(size * (counts - size), 1)
        better = (gain > best + 1e-6) & (size > 0) & (size < counts)
        best[better], features[better] = gain[better], feature[better]
        thresholds[better] = threshold[better]
    return features, thresholds


class Forest(Record):
    """The first nodes are the roots. A node's second child follows its first."""

    features: np.ndarray  # For each node; -1 for a leaf.
    thresholds: np.ndarray
    children: np.ndarray
    homes: np.ndarray  # (trees, rows): the leaf of each row that it was grown on.
    seen: np.ndarray  # (trees, rows)

    @classmethod
    def grow(cls, x: np.ndarray, y: np.ndarray, trees: int, least: int) -> "Forest":
        """For `(rows, outputs)` targets of about unit size. A node needs `least` rows to split."""
        rng, x = np.random.default_rng(0), np.ascontiguousarray(x, np.float32)
        size, y = max(1, round(_SEEN * len(x))), np.ascontiguousarray(y.T, np.float32)
        seen = rng.permuted(np.tile(np.arange(len(x)) < size, (trees, 1)), axis=1)
        rows, counts, levels, made = np.nonzero(seen)[1], np.full(trees, size), [], 0
        for depth in range(_DEEPEST + 1):
            made += len(counts)
            features, thresholds = np.full(len(counts), -1), np.zeros(len(counts), np.float32)
            live = (counts >= least) & (depth < _DEEPEST) & (x.shape[1] > 0)
            rows = rows[np.repeat(live, counts)]
            if live.any():
                features[live], thresholds[live] = _split(x, y, rows, counts[live], rng)
            split = features >= 0
            levels.append((features, thresholds, made + 2 * (np.cumsum(split) - 1)))
            if not split.any():
                break
            rows = rows[np.repeat(split[live], counts[live])]
            node = np.repeat(np.arange(split.sum()), counts[split])
            child = 2 * node + (x[rows, features[split][node]] > thresholds[split][node])
            rows, counts = rows[np.argsort(child, kind="stable")], np.bincount(child)
        features, thresholds, children = map(np.concatenate, zip(*levels, strict=True))
        found = cls(features.astype(np.int16), thresholds, children.astype(np.int32), seen, seen)
        return found.replace(homes=found.leaves(x))

    def bare(self) -> "Forest":
        """Without the rows that it was grown on. It can still be asked about others."""
        return self.replace(homes=self.homes[:, :0].copy(), seen=self.seen[:, :0].copy())

    def leaves(self, x: np.ndarray) -> np.ndarray:
        """`(trees, rows)`: where each row ends."""
        x, trees = np.ascontiguousarray(x, np.float32), len(self.seen)
        found = np.repeat(np.arange(trees, dtype=np.int32), len(x))
        at, cells = np.arange(len(found)), np.tile(np.arange(len(x)) * x.shape[1], trees)
        while len(at):
            features = self.features.take(nodes := found.take(at))
            inner = np.flatnonzero(features >= 0)
            at, cells, nodes = at.take(inner), cells.take(inner), nodes.take(inner)
            right = x.take(cells + features.take(inner)) > self.thresholds.take(nodes)
            found[at] = self.children.take(nodes) + right
        return found.reshape(trees, len(x))

    def _shares(self, leaves: np.ndarray, weights: np.ndarray) -> Any:
        """Sparse, rows by nodes."""
        from scipy import sparse  # JAX requires it, but it is slow to import.

        trees, rows = np.nonzero(weights)
        entries = weights[trees, rows].astype(float), (rows, leaves[trees, rows])
        return sparse.csr_array(entries, shape=(leaves.shape[1], len(self.features)))

    def leaf_means(self, y: Any, weights: np.ndarray | None = None) -> Any:
        """Those of `y`, which has a row for each that it was grown on, and may be sparse."""
        counted = self.seen * (1.0 if weights is None else weights)
        totals = np.bincount(self.homes.ravel(), counted.ravel(), len(self.features))
        return self._shares(self.homes, counted / totals[self.homes].clip(1e-300)).T @ y

    def mean(self, leaf_means: Any, x: np.ndarray | None = None) -> np.ndarray:
        """Over the trees, at these rows. By default at its own, each out of its bag."""
        leaves = self.homes if x is None else self.leaves(x)
        asked = ~self.seen if x is None else np.ones(leaves.shape, bool)
        asked = asked | ~asked.any(axis=0)
        found = self._shares(leaves, asked / asked.sum(axis=0)) @ leaf_means
        return found if isinstance(found, np.ndarray) else found.toarray()
