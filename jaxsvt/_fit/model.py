"""A fitted model. It lives on the host in float64, so that asking it anything compiles nothing."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvt._fit.observed import Observed
from jaxsvt._fit.posterior import Lines, factors, moments, triangle
from jaxsvt._fit.units import Units, magnitude
from jaxsvt._lowrank import LowRank

_CHUNK = 2**19  # Numbers in a temporary.


class Side(NamedTuple):
    """The rows or the columns, in standard units: an offset and then `k` factors for each."""

    mean: np.ndarray  # (lines, k + 1)
    cov: np.ndarray  # Packed as in `Lines`; or only the diagonals, if the fit was not Bayesian.
    spread: np.ndarray  # (lines,): how much noisier than the average line each one is.
    prior_mean: np.ndarray  # (k + 1,)
    prior_var: np.ndarray  # (k + 1,)

    @property
    def packed(self) -> bool:
        return self.cov.shape != self.mean.shape or self.mean.shape[1] == 1

    def doubt(self, index: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """The variance that these lines pass on to their entries with lines of these means."""
        f = np.hstack([np.ones((len(partners), 1)), partners[:, 1:]])
        if not self.packed:
            return np.einsum("ek,ek->e", self.cov[index], f * f)
        cov = self.cov[index][:, triangle(f.shape[1])[2]]
        return np.maximum(np.einsum("ek,ek->e", np.einsum("ekl,el->ek", cov, f), f), 0)


def _chunked(fn: Callable[..., np.ndarray], cost: int, *index: np.ndarray) -> np.ndarray:
    out, step = np.empty(len(index[0])), max(1, _CHUNK // cost)
    for start in range(0, len(out), step):
        out[start : start + step] = fn(*(i[start : start + step] for i in index))
    return out


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`x_ij = centre + scale (a_i + c_j + u_i·v_j)`, and how sure it is.

    Attributes:
        rows: `a` and `u`.
        cols: `c` and `v`.
        noise: The variance of an entry about the model, in standard units.
        units: `centre` and `scale`.
        method: How it was fitted, in words.
        stretch: The factor on `std` that made the intervals right on held-out entries.
        error: The estimated root-mean-square error on unseen entries, in the data's units.
        converged: Whether the fit settled before it ran out of sweeps.
        history: The measure of error that the fit watched, after each sweep.
    """

    rows: Side
    cols: Side
    noise: float
    units: Units
    method: str = ""
    stretch: float = 1.0
    error: float = 0.0
    converged: bool = True
    history: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.mean), len(self.cols.mean)

    @property
    def rank(self) -> int:
        """The number of components, offsets apart."""
        return self.rows.mean.shape[1] - 1

    @property
    def summary(self) -> str:
        """What was chosen, in one line."""
        ending = "converged" if self.converged else "not converged"
        return f"rank {self.rank}, {self.method}, {ending}, error about {self.error:.3g}"

    def _factors(self, rows: np.ndarray, units: Units) -> tuple[np.ndarray, np.ndarray]:
        """Factors in the data's units, for these row means."""
        pair = list(factors(rows, self.cols.mean, np))
        axis = units.axis or 0
        pair[axis] *= units.scale[:, None]
        pair[axis][:, 1 - axis] += units.centre  # The place of this side's offset.
        return pair[0], pair[1]

    @cached_property
    def _pair(self) -> tuple[np.ndarray, np.ndarray]:
        return self._factors(self.rows.mean, self.units)

    @cached_property
    def x(self) -> LowRank:
        """The whole model, offsets and scales included."""
        sizes = [magnitude(f) for f in self._pair]
        (p, a), (q, b) = (np.linalg.qr(f / s) for f, s in zip(self._pair, sizes, strict=True))
        u, s, vt = np.linalg.svd(a @ b.T, full_matrices=False)
        dtype = jax.dtypes.canonicalize_dtype(self.rows.cov.dtype)
        s = s * sizes[0] * sizes[1]
        # Offsets that the data do not call for end far below the noise, but not at zero.
        unseen = 0.1 * self.noise**0.5 * self.units.scale.min() * sum(np.sqrt(self.shape))
        s[self.rank :] *= s[self.rank :] > max(unseen, 1e-14 * s[0])
        k = max(1, np.count_nonzero(s))
        return LowRank(*(jnp.asarray(f, dtype) for f in (p @ u[:, :k], s[:k], q @ vt[:k].T)))

    def dense(self) -> np.ndarray:
        """Every prediction, `(m, n)`."""
        left, right = self._pair
        return left @ right.T

    def predict(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The predictions at 1-D positions."""
        left, right = self._pair
        return _chunked(
            lambda i, j: np.einsum("ek,ek->e", left[i], right[j]), left.shape[1], rows, cols
        )

    def std(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The predictive standard deviations at 1-D positions, noise included."""

        def some(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            doubt = self.rows.doubt(i, self.cols.mean[j]) + self.cols.doubt(j, self.rows.mean[i])
            # If neither line is known, the product of their factors still varies.
            both = np.einsum("ek,ek->e", self._variances[0][i], self._variances[1][j])
            var = (self.noise + doubt + both) * self.rows.spread[i] * self.cols.spread[j]
            return self.stretch * np.sqrt(var) * self.units.at(i, j)[1]

        return _chunked(some, self.rows.cov.shape[1], rows, cols)

    @cached_property
    def _variances(self) -> list[np.ndarray]:
        diagonal = np.diag(triangle(self.rank + 1)[2])[1:]
        return [s.cov[:, diagonal] if s.packed else s.cov[:, 1:] for s in (self.rows, self.cols)]

    def fold_in(self, new: Observed) -> np.ndarray:
        """Predictions for unseen rows, `(new rows, n)`, each from its own entries alone."""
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
        f, second, cross = moments(Lines(self.cols.mean[used], cov), np)
        # Scaled by the prior, the system stays regular where a prior variance is zero.
        root = np.sqrt(self.rows.prior_var / max(self.noise, 1e-13))
        means, step = np.empty((new.shape[0], size)), max(1, 4 * _CHUNK // size**2)
        for start in range(0, len(means), step):
            part = slice(start, start + step)
            gram = (w[part] @ second)[:, place]
            slope = (wx[part] @ f - w[part] @ cross - gram @ prior) * root
            system = gram * np.outer(root, root) * (1 + 1e-14 * np.eye(size)) + np.eye(size)
            means[part] = prior + root * np.linalg.solve(system, slope[..., None])[..., 0]
        left, right = self._factors(means, units)
        return left @ right.T
