"""Stacking: the weights of the candidates that minimise the held-out error."""

from typing import NamedTuple

import numpy as np

from jaxsvt._fit.selection.blend import band_of
from jaxsvt._fit.selection.heldout import HeldOut
from jaxsvt._fit.selection.profile import SHALLOW
from jaxsvt._fit.tools.units import rms

_RESAMPLES = 24  # With few groups the best weights are mostly luck, and their mean less so.
_SPLITS = 6  # Of the held-out entries, to test weights on entries that did not set them.
_LEAST = 0.08  # A candidate with less weight than this is not worth its fit and its rank.
_GAIN = 0.01  # The share of the error that more weights have to save, and more on few entries.
_BAND = 300  # Entries that it takes to give a band of depths its own weights.
_EDGES = SHALLOW, 32  # Of the bands: beside a known entry, within a run, and in a long outage.
_TOGETHER = (
    60  # Groups' worth of belief that candidates err together, and gain nothing by blending.
)
_ALIKE = 20  # Groups' worth of belief that a variable wants the same weights as the others.


class Weights(NamedTuple):
    values: np.ndarray  # (bands of depth, 1 or all variables, candidates)
    edges: tuple[int, ...] = ()  # Of those bands.
    optimism: float = 1.0  # How much larger the error is on entries that did not set them.


def _on_simplex(grams: np.ndarray) -> np.ndarray:
    """For each matrix of a stack, the `w ≥ 0` with a sum of one that minimises `wᵀ G w`."""
    count = grams.shape[-1]
    # Scaled to a unit diagonal, as one candidate may be better than another by many digits.
    sizes, eye = np.sqrt(np.einsum("...ii->...i", grams)) + 1e-150, np.eye(count)
    scaled = grams / sizes[..., None] / sizes[..., None, :] + 1e-6 * eye
    target = sizes.min(axis=-1, keepdims=True) / sizes
    active = best = target == 1
    # An active-set method for non-negative least squares, on all matrices at once.
    for _ in range(4 * count):
        system = np.where(active[..., None] & active[..., None, :], scaled, eye)
        found = np.linalg.solve(system, (target * active)[..., None])[..., 0]
        slope = np.einsum("...ij,...j->...i", scaled, found) - target
        negative = (found < 0).any(axis=-1, keepdims=True)
        wrong = np.where(negative, found, np.where(active, 0, slope))
        flip = (wrong == wrong.min(axis=-1, keepdims=True)) & (wrong < -1e-12)
        if not flip.any():
            break
        active = active ^ flip
    found = (np.maximum(found, 0) + 1e-12 * best) / (sizes / sizes.min(axis=-1, keepdims=True))
    return found / found.sum(axis=-1, keepdims=True)


def _pruned(weights: np.ndarray) -> np.ndarray:
    weights = weights * (weights >= np.minimum(_LEAST, weights.max(axis=-1, keepdims=True)))
    return weights / weights.sum(axis=-1, keepdims=True)


def _grams(errors: np.ndarray, labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`errors @ errors.T` over the entries with each label, which is a flat index of `shape`."""
    count = len(errors)
    found = np.empty((count, count, int(np.prod(shape))))
    for i, j in zip(*np.tril_indices(count), strict=True):
        found[i, j] = found[j, i] = np.bincount(labels, errors[i] * errors[j], found.shape[2])
    return np.moveaxis(found, 2, 0).reshape(*shape, count, count)


def _loss(weights: np.ndarray, grams: np.ndarray) -> float:
    return max(float(np.sum(weights[..., None] * grams * weights[..., None, :])), 0) ** 0.5


def _shared(errors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """One set of weights, averaged over resamples; or the best alone, if that is about as good."""
    best = int(np.argmin(np.square(errors).sum(axis=1)))
    groups = np.unique(groups, return_inverse=True)[1]
    # A group's weight varies as a squared error does.
    draws = np.random.default_rng(0).chisquare(1, size=(_RESAMPLES, groups.max() + 1))
    grams = np.array([errors * draw[groups] @ errors.T for draw in draws])
    # On few groups, errors often cancel by luck. So their correlations are shrunk towards one.
    sizes, share = np.sqrt(np.einsum("rii->ri", grams)), _TOGETHER / (_TOGETHER + draws.shape[1])
    grams += share * (sizes[:, :, None] * sizes[:, None] - grams)
    weights = _pruned(_on_simplex(grams).mean(axis=0))
    # The best of several looks better than it is, by about one group's share of the error.
    worth = rms(weights @ errors) < (1 - _GAIN + 1 / draws.shape[1]) * rms(errors[best])
    return weights if worth else np.eye(len(errors))[best]


def _by_variable(grams: np.ndarray, counts: np.ndarray, groups: int) -> np.ndarray:
    """Weights for each variable from its `grams`, pulled towards those of all variables."""

    def least(grams: np.ndarray) -> np.ndarray:
        return np.einsum("...ii->...i", grams).min(axis=-1)[..., None, None] + 1e-100

    # Each variable counts at its own level of error, in what they share and in its pull.
    counts = counts[..., None, None]
    levels = np.where(counts > 0, least(grams) / np.maximum(counts, 1), 1)
    sizes = np.einsum("...ii->...", grams)[..., None, None] / np.maximum(counts, 1) + 1e-100
    pooled = np.sum(grams / sizes, axis=-3, keepdims=True)
    prior = _ALIKE * counts.sum(axis=-3, keepdims=True).max() / groups
    return _pruned(_on_simplex(grams + prior * levels * pooled / least(pooled)))


def _edges(depths: np.ndarray) -> tuple[int, ...]:
    """The depths at which a band ends: those with enough entries on both sides."""
    found = [0]
    for edge in _EDGES:
        if min(np.sum((depths > found[-1]) & (depths <= edge)), np.sum(depths > edge)) >= _BAND:
            found.append(edge)
    return tuple(found[1:])


def weigh(errors: np.ndarray, held: HeldOut) -> Weights:
    """The weights for these `comparable` errors, `(candidates, entries)`.

    The best candidate at the edge of a gap is seldom the best deep inside, nor that for one
    variable the best for another. Each gets its own weights, if there is evidence for them.
    """
    if len(errors) == 1:
        return Weights(np.ones((1, 1, 1)))
    edges = _edges(held.depths)
    band = band_of(held.depths, edges)
    bands = int(band.max()) + 1
    shared = [_shared(errors[:, band == b], held.groups[band == b]) for b in range(bands)]
    found = np.array(shared)[:, None]

    line, lines = held.entries.lines(held.axis), held.entries.shape[held.axis]
    if not _ALIKE * len(np.unique(line)) <= held.group_count or lines > len(line):
        line, lines = np.zeros_like(line), 1
    split = np.random.default_rng(0).permutation(held.group_count)[held.groups] % _SPLITS
    shape = _SPLITS, bands, lines
    labels = np.ravel_multi_index((split, band, line), shape)
    grams = _grams(errors, labels, shape)
    whole, others = (
        grams.sum(axis=0),
        np.array([np.delete(grams, k, 0).sum(0) for k in range(_SPLITS)]),
    )
    tested = _loss(_pruned(_on_simplex(others.sum(axis=2, keepdims=True))), grams)
    if lines > 1:
        counts = np.bincount(labels, minlength=np.prod(shape)).reshape(shape)
        total = counts.sum(axis=0)
        finer = _loss(_by_variable(others, total - counts, held.group_count), grams)
        if finer < (1 - _GAIN) * min(tested, _loss(found, whole)):
            found, tested = _by_variable(whole, total, held.group_count), finer
    # Averaged weights do better on new entries than the single ones that were tested.
    return Weights(
        found, edges, float(np.clip(tested / (_loss(found, whole) + 1e-300), 1, 2)) ** 0.5
    )
