"""Offsets and factors with Gaussian posteriors: the form in which most fits are kept."""

from functools import cached_property

import numpy as np

from jaxsvt._fit.models.base import Model
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tables.record import Record
from jaxsvt._fit.tools.host import dots
from jaxsvt._fit.tools.packed import Lines, factors, moments, triangle
from jaxsvt._fit.tools.units import Units, rms

_CHUNK = 2**19  # Numbers in a temporary.
_GROUP = 32  # Entries that use one unpacked covariance. More would waste seats on thin lines.


class Loadings(Record):
    """The rows or the columns, in standard units: an offset and then `k` factors for each."""

    mean: np.ndarray  # (lines, k + 1)
    cov: np.ndarray  # Packed as in `Lines`; or only the diagonals, if the fit was not Bayesian.
    spread: np.ndarray  # (lines,): how much noisier than the average line each one is.
    prior_mean: np.ndarray  # (k + 1,)
    prior_var: np.ndarray  # (k + 1,)

    @property
    def packed(self) -> bool:
        return self.cov.shape != self.mean.shape or self.mean.shape[1] == 1

    def variance_at(self, index: np.ndarray, other: "Loadings", partners: np.ndarray) -> np.ndarray:
        """The variance that these lines pass on to their entries with those of the other side."""
        order, found = np.argsort(index), np.empty(len(index))
        step = max(1, 4 * _CHUNK // self.cov.shape[1])
        for part in (order[start : start + step] for start in range(0, len(order), step)):
            found[part] = self._variance_at(index[part], other.mean[partners[part]])
        return np.maximum(found, 0)

    def _variance_at(self, index: np.ndarray, f: np.ndarray) -> np.ndarray:
        f[:, 0] = 1
        if not self.packed:
            return np.einsum("ek,ek->e", self.cov[index], f * f)
        # Unpacking a covariance costs more than using it, so entries of one line share that work.
        seat = (np.arange(len(index)) - np.searchsorted(index, index)) % _GROUP
        group = np.cumsum(seat == 0) - 1
        block = np.zeros((group[-1] + 1, seat.max() + 1, f.shape[1]))
        block[group, seat] = f
        cov = self.cov[index[seat == 0]].take(triangle(f.shape[1])[2], axis=1)
        return np.einsum("gek,gek->ge", block @ cov, block)[group, seat]


class Bilinear(Model):
    """`x_ij = centre + scale (a_i + c_j + u_i·v_j)`, and how sure it is.

    Attributes:
        rows: `a` and `u`.
        cols: `c` and `v`.
        variance: The variance of an entry about the model, in standard units.
        units: `centre` and `scale`.
        variances: The predictive variance of every entry, `(m, n)` in standard units, if it does
            not follow from the sides.
        spare_offsets: Whether there are offsets that the data may not call for.
    """

    rows: Loadings
    cols: Loadings
    variance: float
    units: Units
    variances: np.ndarray | None = None
    spare_offsets: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.mean), len(self.cols.mean)

    @property
    def rank(self) -> int:
        return self.rows.mean.shape[1] - 1

    @property
    def unit(self) -> float:
        return rms(self.units.scale)

    @property
    def faint(self) -> float:
        if not self.spare_offsets:
            return 0.0
        # Offsets that the data do not call for end far below the noise, but not at zero.
        return 0.1 * self.variance**0.5 * self.units.scale.min() * sum(np.sqrt(self.shape))

    def _factors(self, rows: np.ndarray, units: Units) -> tuple[np.ndarray, np.ndarray]:
        """Factors in the data's units, for these row means."""
        pair = list(factors(rows, self.cols.mean))
        axis = units.axis or 0
        pair[axis] *= units.scale[:, None]
        pair[axis][:, 1 - axis] += units.centre  # The place of this side's offset.
        return pair[0], pair[1]

    @cached_property
    def _pair(self) -> tuple[np.ndarray, np.ndarray]:
        return self._factors(self.rows.mean, self.units)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        return self._pair

    def mean(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return dots(*self._pair, rows, cols)

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        if self.variances is None:
            var = self.rows.variance_at(rows, self.cols, cols) + self.cols.variance_at(
                cols, self.rows, rows
            )
            # If neither line is known, the product of their factors still varies.
            var += self.variance + dots(*self._diagonals, rows, cols)
            var *= self.rows.spread[rows] * self.cols.spread[cols]
        else:
            var = self.variances[rows, cols].astype(float)
        return np.sqrt(var) * self.units.at(rows, cols)[1]

    @cached_property
    def _diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        diagonal = np.diag(triangle(self.rank + 1)[2])[1:]
        a, b = (s.cov[:, diagonal] if s.packed else s.cov[:, 1:] for s in (self.rows, self.cols))
        return a, b

    def fold_in(self, new: Observed) -> np.ndarray:
        from scipy import sparse  # JAX requires it, but it is slow to import.

        units = self.units.for_rows(new)
        weights = np.ones(len(new.rows)) if new.weights is None else new.weights.astype(float)
        used, cols = np.unique(new.cols, return_inverse=True)
        w, wx = (
            sparse.csr_array((v, (new.rows, cols)), shape=(new.shape[0], len(used)))
            for v in (weights, weights * units.standardize(new))
        )
        size, prior = self.rank + 1, self.rows.prior_mean
        place = triangle(size)[2]
        cov = self.cols.cov[used] if self.cols.packed else np.zeros((1, place.max() + 1))
        f, second, cross = moments(Lines(self.cols.mean[used], cov))
        # Scaled by the prior, the system stays regular where a prior variance is zero.
        root = np.sqrt(self.rows.prior_var / max(self.variance, 1e-13))
        means, step = np.empty((new.shape[0], size)), max(1, 4 * _CHUNK // size**2)
        for start in range(0, len(means), step):
            part = slice(start, start + step)
            gram = (w[part] @ second)[:, place]
            slope = (wx[part] @ f - w[part] @ cross - gram @ prior) * root
            system = gram * np.outer(root, root) * (1 + 1e-14 * np.eye(size)) + np.eye(size)
            means[part] = prior + root * np.linalg.solve(system, slope[..., None])[..., 0]
        left, right = self._factors(means, units)
        return left @ right.T
