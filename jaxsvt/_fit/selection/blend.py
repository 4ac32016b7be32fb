"""A weighted mean of models."""

import numpy as np

from jaxsvt._fit.models.base import Diagnostics, Model
from jaxsvt._fit.models.spectrum import trivial_factors
from jaxsvt._fit.selection.profile import SHALLOW, Depths
from jaxsvt._fit.tables.observed import Observed


def band_of(depths: np.ndarray, edges: tuple[int, ...]) -> np.ndarray:
    """Bands are numbered from the deepest."""
    return sum((depths <= edge for edge in edges), np.zeros(depths.shape, int))


class Blend(Model):
    """Models with weights that sum to one, the heaviest first.

    Attributes:
        members: The models.
        weights: `(bands, lines, members)`. With `depths`, there is a band for each side of the
            `edges`. There is one set for all lines, or one for each line along `axis`.
    """

    members: tuple[Model, ...]
    weights: np.ndarray
    depths: Depths | None = None
    axis: int = 1
    edges: tuple[int, ...] = (SHALLOW,)

    def _mix(
        self, answers: list[np.ndarray], band: np.ndarray | int, lines: np.ndarray
    ) -> np.ndarray:
        weights = self.weights[band, lines if self.weights.shape[1] > 1 else 0]
        return sum((weights[..., k] * answer for k, answer in enumerate(answers)), np.zeros(()))

    def _band(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray | int:
        return 0 if self.depths is None else band_of(self.depths.at(rows, cols), self.edges)

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        means = [model.mean(rows, cols) for model in self.members]
        return self._mix(means, self._band(rows, cols), (rows, cols)[self.axis])

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        # That of errors which go together. One band keeps it from falling with depth.
        return self._mix([m.std(rows, cols) for m in self.members], 0, (rows, cols)[self.axis])

    def fold_in(self, new: Observed) -> np.ndarray:
        answers = [model.fold_in(new) for model in self.members]
        if self.axis:
            return self._mix(answers, 0, np.arange(new.shape[1]))
        return np.tensordot(self.weights[0].mean(axis=0), answers, 1)

    def dense(self) -> np.ndarray:
        tables = [model.dense() for model in self.members]
        at = np.indices(tables[0].shape, sparse=True)
        return self._mix(tables, self._band(*np.broadcast_arrays(*at)), at[self.axis])

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = [list(model.factors()) for model in self.members]
        for k, pair in enumerate(pairs):
            pair[self.axis] = pair[self.axis] * self.weights[0, :, k, None]
        left, right = (np.hstack(side) for side in zip(*pairs, strict=True))
        if self.depths is None and left.shape[1] <= min(len(left), len(right)):
            return left, right
        return trivial_factors(self.dense())

    @property
    def rank(self) -> int:
        return self.members[0].rank

    @property
    def unit(self) -> float:
        return self.members[0].unit


def blend(
    models: list[Model],
    weights: np.ndarray,
    edges: tuple[int, ...],
    depths: Depths | None,
    axis: int,
) -> Model:
    """The models as one. Its description gives their mean weights."""
    if len(models) == 1:
        return models[0]
    own = [model.diagnostics for model in models]
    shares = weights.mean(axis=(0, 1))
    parts = "; ".join(f"{w:.0%} {d.description}" for w, d in zip(shares, own, strict=True))
    words = Diagnostics(f"a blend of [{parts}]", all(d.converged for d in own), own[0].history)
    depths = depths if len(weights) > 1 else None
    return Blend(tuple(models), weights, depths, axis, edges, diagnostics=words)
