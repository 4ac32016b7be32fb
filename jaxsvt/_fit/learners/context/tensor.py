"""Models of all axes at once: a sum of outer products, and a low rank in every unfolding."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsvt import maps, penalties, terms
from jaxsvt._fit.learners.base import Learner
from jaxsvt._fit.learners.context.base import Placed
from jaxsvt._fit.learners.context.grids import Grid, View
from jaxsvt._fit.learners.context.views import tabulated
from jaxsvt._fit.models.base import Model
from jaxsvt._fit.tools import stacks
from jaxsvt._fit.tools.budget import BUDGET
from jaxsvt._fit.tools.units import Units, plausible_units, rms, units_along
from jaxsvt._solvers.methods.minimize import minimize

_RANKS = 6, 40  # The fewest and the most components to start from. Those not needed die out.
_SWEEPS = 60, 400  # Those that the budget provides for, and the most while the error still falls.
_SETTLED, _FALLING = 1e-3, 0.01  # The change of the noise in a sweep, for each of those.
_WARM_UP = 10  # Sweeps under a low noise, in which weak components can find their place.
_DEAD = 1e-3  # A component below this share of the noise is dropped.
_QUIETEST = 1e-12  # The least variance of the noise, where the data have one.
_STEPS, _TOL = 150, 1e-3  # Of `minimize`. The held-out error settles long before the objective.
_PENALTY = 0.1  # `mu`, as a share of the largest singular value that the noise alone would have.


def _unfolded(array: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def _contracted(array: np.ndarray, factors: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """`(array.shape[axis], k)`: the sum over other axes of the array times their `(size, k)`."""
    others = sorted(set(range(array.ndim)) - {axis}, key=lambda other: array.shape[other])
    found = (
        array.transpose(axis, *others).reshape(-1, array.shape[others[-1]]) @ factors[others[-1]]
    )
    for other in others[-2::-1]:
        found = np.einsum("ijk,jk->ik", found.reshape(-1, *factors[other].shape), factors[other])
    return found


def _expanded(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The sum of the outer products of the columns."""
    *others, last = order = np.argsort([len(factor) for factor in factors])
    product = factors[others[0]]
    for other in others[1:]:
        product = (product[:, None] * factors[other]).reshape(-1, product.shape[1])
    found = (product @ factors[last].T).reshape([len(factors[axis]) for axis in order])
    return found.transpose(np.argsort(order))


class Estimate(NamedTuple):
    """For every cell of the array, in standard units."""

    mean: np.ndarray
    variance: np.ndarray  # With the noise.
    noise: float
    words: str


def polyadic(array: np.ndarray, rank: int) -> Estimate:
    """Variational CP with automatic relevance (Zhao, Zhang and Cichocki 2015). NaN is a gap."""
    known, values, rng = 1.0 * ~np.isnan(array), np.nan_to_num(array), np.random.default_rng(0)
    count, energy = known.sum(), np.sum(values**2)
    means = [rng.normal(size=(size, rank)) * rank ** (-0.5 / array.ndim) for size in array.shape]
    # The second moments of each line of a factor, as upper triangles.
    i, j = np.triu_indices(rank)
    moments = [mean[:, i] * mean[:, j] for mean in means]
    relevance, noise = np.ones(rank), 0.01
    for sweep in range(_SWEEPS[1]):
        for axis in range(array.ndim):
            gram, pull = _contracted(known, moments, axis), _contracted(values, means, axis)
            precision = np.empty((len(gram), rank, rank))
            precision[:, i, j] = precision[:, j, i] = gram / noise
            cov = stacks.invert(precision + np.diag(relevance))
            means[axis] = mean = stacks.times(cov, pull / noise)
            moments[axis] = cov[:, i, j] + mean[:, i] * mean[:, j]
        squares = energy - 2 * np.sum(mean * pull) + np.sum(moments[-1] * gram * (2 - (i == j)))
        # The product leaves the scale of each factor open. The prior is best served by equal ones.
        sizes = np.array([moment[:, i == j].mean(axis=0) for moment in moments])
        relevance = np.exp(-np.log(sizes).mean(axis=0))
        scales = (sizes * relevance) ** -0.5
        means = [mean * scale for mean, scale in zip(means, scales, strict=True)]
        moments = [moment * s[i] * s[j] for moment, s in zip(moments, scales, strict=True)]
        if sweep < _WARM_UP:
            continue
        last, noise = noise, max(float(squares / count), _QUIETEST)
        strength = np.prod([np.mean(mean**2, axis=0) for mean in means], axis=0)
        alive = (strength > _DEAD**2 * noise) | (strength == strength.max())
        means, moments = [m[:, alive] for m in means], [m[:, alive[i] & alive[j]] for m in moments]
        relevance, rank = relevance[alive], int(alive.sum())
        i, j = np.triu_indices(rank)
        if not abs(noise / last - 1) > (_SETTLED if sweep < _SWEEPS[0] else _FALLING):
            break
    mean, second = _expanded(means), _expanded([moments[0] * (2 - (i == j)), *moments[1:]])
    return Estimate(mean, noise + np.maximum(second - mean**2, 0), noise, f"{rank} outer products")


def multilinear(array: np.ndarray, start: Estimate) -> Estimate:
    """A truncated nuclear norm on each unfolding, by `minimize`.

    The `start` tells the noise, and so how many singular values of each stand out and go unshrunk.
    """
    filled, share = np.where(np.isnan(array), start.mean, array), np.mean(~np.isnan(array))
    model, ranks = [terms.fit(array.astype(np.float32))], []
    for axis in range(array.ndim):
        matrix = _unfolded(filled, axis)
        edge = (start.noise * share) ** 0.5 * sum(size**0.5 for size in matrix.shape)
        values = np.linalg.svd(matrix, compute_uv=False)
        ranks.append(int(np.sum(values > 2 * edge)))
        # Weights, unlike a count, are no part of the program, so all folds share one.
        weights = np.float32(1) * (np.arange(len(values)) >= ranks[-1])
        penalty, mu = penalties.weighted(weights), np.float32(_PENALTY * edge)
        model.append(terms.low_rank(mu, penalty=penalty, of=maps.unfold(axis)))
    found = minimize(*model, tol=_TOL, max_steps=_STEPS, init=filled.astype(np.float32))
    words = f"unfoldings of ranks {' x '.join(map(str, ranks))}"
    return start._replace(mean=np.asarray(found.x, float), words=words)


@dataclasses.dataclass(frozen=True, eq=False)
class Tensor(Placed):
    """The table as the array of this `grid`. With `refined`, `minimize` goes on from the CP fit."""

    grid: Grid
    refined: bool = False
    fits: dict[bytes, Estimate] = dataclasses.field(default_factory=dict)  # By what was held out.

    def _cost(self, rank: int) -> float:
        shape = self.grid.shape
        cells, lines = math.prod(shape), sum(shape)
        sums = cells * (4 + rank**2 * (0.04 + 0.5 / sorted(shape)[-2]))
        return _SWEEPS[0] * (len(shape) * sums + lines * rank**2 * (10 + 0.1 * rank))

    @cached_property
    def _rank(self) -> int:
        shape = self.grid.shape
        # Each component needs a few entries for each of its numbers.
        most = min(_RANKS[1], math.prod(shape) // max(shape), len(self.data.values) // sum(shape))
        return max([_RANKS[0], *(k for k in range(most + 1) if self._cost(k) <= BUDGET)])

    def cost(self, samples: int, variables: int) -> float:
        shape = self.grid.shape
        steps = _STEPS * math.prod(shape) * sum(40 + 0.5 * min(size, 200) for size in shape)
        return steps if self.refined else self._cost(self._rank)

    def variants(self) -> list[Learner]:
        other = dataclasses.replace(self, refined=True)
        # Compiling takes longer than the whole fit of a panel, where neighbours in time do more.
        wanted = self.grid.time is None and other.cost(*self.size) <= 2 * BUDGET
        return [other] if wanted and not self.refined else []

    @cached_property
    def _units(self) -> tuple[Units, int]:
        """Those of the axis whose slices differ most in scale, if any does; and that axis."""
        found = [(units_along(self.data, None), 0)]
        for axis in range(len(self.grid.shape)):
            units = plausible_units(View.of_axis(self.grid, axis).of(self.data))[-1]
            found += [(units, axis)] * (units.axis == 0)
        return max(found, key=lambda pair: np.log(pair[0].scale).std())

    def fit(self, held: np.ndarray) -> Model:
        data, grid, (units, axis) = self.data.without(held), self.grid, self._units
        shape = [-1 if other == axis else 1 for other in range(len(grid.shape))]
        centre, scale = units.centre.reshape(shape), units.scale.reshape(shape)
        array = np.full(grid.shape, np.nan)
        array[*grid.cells(data.rows, data.cols)] = data.values
        array = (array - centre) / scale
        if (key := held.tobytes()) not in self.fits:
            self.fits[key] = polyadic(array, self._rank)
        found = multilinear(array, self.fits[key]) if self.refined else self.fits[key]
        at = tuple(grid.cells(*np.indices(data.shape, sparse=True)))
        means, std = (centre + scale * found.mean)[at], (scale * np.sqrt(found.variance))[at]
        history = np.array([rms(units.scale) * found.noise**0.5])
        return tabulated(data, means, std).noting(description=found.words, history=history)
