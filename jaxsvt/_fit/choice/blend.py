"""A weighted mean of models, and the weights that held-out errors call for."""

import numpy as np

from jaxsvt._fit.choice.pattern import SHALLOW, Depths
from jaxsvt._fit.models.base import Account, Model
from jaxsvt._fit.models.spectrum import trivial_factors
from jaxsvt._fit.models.units import rms
from jaxsvt._fit.tables.observed import Observed

_RESAMPLES = 24
# A model with less weight than this is not worth its fit and its rank.
_LEAST = 0.08
# A blend has to cut the error of its best member by this share, and by more on few entries.
_GAIN = 0.01
# An entry's pull stops growing at about this many typical errors.
_OUTLYING = 3.0


class Blend(Model):
    """Models with weights that sum to one, the heaviest first.

    The model that is best at the edge of a gap is seldom the best deep inside. So with `depths`
    there is a second row of `weights`, for the shallow entries.
    """

    members: tuple[Model, ...]
    weights: np.ndarray  # (1 or 2, members)
    depths: Depths | None = None

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        mixed = self.weights @ np.array([model.mean(rows, cols) for model in self.members])
        if self.depths is None:
            return mixed[0]
        return np.where(self.depths.at(rows, cols) > SHALLOW, *mixed)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        # That of errors which go together. One set of weights keeps it from falling with depth.
        return self.weights[0] @ np.array([model.std(rows, cols) for model in self.members])

    def fold_in(self, new: Observed) -> np.ndarray:
        return np.tensordot(self.weights[0], [model.fold_in(new) for model in self.members], 1)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        lefts, rights = zip(*(model.factors() for model in self.members), strict=True)
        pairs = zip(self.weights[0], lefts, strict=True)
        left, right = np.hstack([weight * left for weight, left in pairs]), np.hstack(rights)
        if self.depths is None:
            return left, right
        shape = len(left), len(right)
        shallow = self.depths.at(*np.indices(shape).reshape(2, -1)).reshape(shape) <= SHALLOW
        changes = np.repeat(self.weights[1] - self.weights[0], [f.shape[1] for f in lefts])
        return trivial_factors(left @ right.T + shallow * (np.hstack(lefts) * changes @ right.T))

    @property
    def rank(self) -> int:
        return self.members[0].rank

    @property
    def unit(self) -> float:
        return self.members[0].unit


def blend(models: list[Model], weights: np.ndarray, depths: Depths | None) -> Model:
    """The models as one. The account gives their mean weights."""
    if len(models) == 1:
        return models[0]
    accounts = [model.account for model in models]
    parts = (
        f"{w:.0%} {a.description}" for w, a in zip(weights.mean(axis=0), accounts, strict=True)
    )
    converged = all(account.converged for account in accounts)
    account = Account(f"a blend of [{'; '.join(parts)}]", converged, accounts[0].history)
    return Blend(tuple(models), weights, depths if len(weights) > 1 else None, account=account)


def _on_simplex(gram: np.ndarray) -> np.ndarray:
    """The non-negative weights with a sum of one that minimise `wᵀ gram w`."""
    from scipy.optimize import nnls  # JAX requires SciPy, but it is slow to import.

    # Scaled to a unit diagonal, as one model may be better than another by many digits.
    sizes = np.sqrt(np.diag(gram)) + 1e-150
    root = np.linalg.cholesky(gram / np.outer(sizes, sizes) + 1e-6 * np.eye(len(gram))).T
    found = nnls(np.vstack([root, sizes.min() / sizes]), np.eye(len(gram) + 1)[-1])[0] / sizes
    return found / found.sum()


def weigh(errors: np.ndarray, groups: np.ndarray, best: int) -> np.ndarray:
    """The weight of each model.

    Args:
        errors: `(models, entries)`, in units that make the entries comparable.
        groups: A label for each entry. Errors with one label are not independent.
        best: The model to take alone if a blend does no better.
    """
    alone = np.eye(len(errors))[best]
    typical = rms(errors[best])
    if len(errors) == 1 or not typical:
        return alone
    errors = np.clip(errors / typical, -1e100, 1e100)
    errors = errors / (1 + np.square(np.median(np.abs(errors), axis=0) / _OUTLYING)) ** 0.25
    # With few groups the best weights are mostly luck, and their mean over resamples less so.
    groups = np.unique(groups, return_inverse=True)[1]
    draws = np.random.default_rng(0).exponential(size=(_RESAMPLES, groups.max() + 1))
    weights = np.mean([_on_simplex(errors * draw[groups] @ errors.T) for draw in draws], axis=0)
    weights *= weights >= min(_LEAST, weights.max())
    weights /= weights.sum()
    gain = 1 - rms(weights @ errors) / rms(errors[best])
    return weights if gain > _GAIN + 2 / errors.shape[1] else alone
