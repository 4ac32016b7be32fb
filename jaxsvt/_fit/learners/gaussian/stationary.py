"""Several series that are jointly stationary on a circle, where their covariance is a few FFTs.

A matrix unmixes the series into independent components, and each of those has its own spectrum.
Arrays are `(..., series, times)` in float32.
"""

from typing import NamedTuple

import numpy as np

# Samples' worth of belief, for each series, that the series are unrelated.
_UNRELATED = 0.3
# A component's spectrum is the common one, bent at this many points, against this much belief.
_KNOTS, _STIFF = 6, 8.0
_FLOOR = 1e-7
# The covariance would be the ideal preconditioner of one endless gap, and none at all that of
# scattered ones. This power of the spectra serves both.
_BETWEEN = 0.6


def _filter(x: np.ndarray, gains: np.ndarray) -> np.ndarray:
    from scipy import fft  # JAX requires SciPy, but it is slow to import.

    return fft.irfft(fft.rfft(x) * gains.astype(np.float32, copy=False), x.shape[-1])


def _power(x: np.ndarray) -> np.ndarray:
    """The periodogram of each series, averaged over the first axis."""
    from scipy import fft

    return np.mean(np.square(np.abs(fft.rfft(x))), axis=0, dtype=float) / x.shape[-1]


def _blur(power: np.ndarray, width: float) -> np.ndarray:
    """Average over nearby frequencies, about a trend so that a steep fall is not smeared."""
    from scipy.ndimage import gaussian_filter1d

    power = power + _FLOOR * power.mean()
    trend = np.exp(gaussian_filter1d(np.log(power), 4 * max(width, 1), mode="mirror"))
    return trend * gaussian_filter1d(power / trend, width, mode="mirror")


class Process(NamedTuple):
    """`unmix @ x` has independent rows, and row `k` has the spectrum `spectra[k]`."""

    unmix: np.ndarray  # (series, series)
    common: np.ndarray  # (frequencies,): the shape that all spectra share. Seasons are its peaks.
    spectra: np.ndarray  # (series, frequencies)

    @classmethod
    def white(cls, count: int, length: int) -> "Process":
        flat = np.ones((count, length // 2 + 1), np.float32)
        return cls(np.eye(count, dtype=np.float32), flat[0], flat)

    def refit(self, tables: np.ndarray, width: float) -> "Process":
        """A better fit to these full tables. `width` is the frequencies that are averaged."""
        _, count, length = tables.shape
        excess = np.mean(_power(self.unmix @ tables) / self.spectra, axis=0)
        common = _blur(self.common * excess, width)
        common /= common.mean()

        white = np.hstack(list(_filter(tables, common**-0.5))).astype(float)
        cov = white @ white.T / white.shape[1] + _FLOOR * np.eye(count)
        sizes, prior = np.sqrt(np.diag(cov)), _UNRELATED * count / length
        related = (cov / np.outer(sizes, sizes) + prior * np.eye(count)) / (1 + prior)
        values, vectors = np.linalg.eigh(related)
        unmix = ((vectors / np.sqrt(values)).T / sizes).astype(np.float32)

        octaves = np.log(np.arange(len(common)) + 2.0)
        knots = np.linspace(octaves[0], octaves[-1], _KNOTS)
        hats = np.array([np.interp(octaves, knots, peak) for peak in np.eye(_KNOTS)])
        bends = (_power(unmix @ tables) / common @ hats.T + _STIFF) / (hats.sum(axis=1) + _STIFF)
        return Process(unmix, common, (common * (bends @ hats)).astype(np.float32))

    def resized(self, length: int) -> "Process":
        """The same process on a circle of another length."""
        old, new = np.linspace(0, 1, len(self.common)), np.linspace(0, 1, length // 2 + 1)
        logs = np.log([self.common, *self.spectra])
        found = np.exp([np.interp(new, old, spectrum) for spectrum in logs], dtype=np.float32)
        return Process(self.unmix, found[0], found[1:])

    def forcing(self, white: np.ndarray) -> np.ndarray:
        """White noise, coloured so that its covariance is the precision."""
        return self.unmix.T @ _filter(white, self.spectra**-0.5)

    def settle(self, x: np.ndarray, gaps: np.ndarray, force: np.ndarray, steps: int) -> np.ndarray:
        """Move the gaps of `x` towards `precision @ x = force` there, by conjugate gradients.

        With no force that is the conditional mean. With `forcing`, and zeros for the known
        entries, it is a draw of the error of that mean.
        """
        mix, inverse, easing = np.linalg.inv(self.unmix), 1 / self.spectra, self.spectra**_BETWEEN

        def precision(v: np.ndarray) -> np.ndarray:
            return gaps * (self.unmix.T @ _filter(self.unmix @ v, inverse))

        def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("kij,kij->k", a, b)[:, None, None] + np.float32(1e-30)

        rest, direction, before = gaps * force - precision(x), np.zeros_like(x), np.float32(1)
        for _ in range(steps):
            eased = gaps * (mix @ _filter(mix.T @ rest, easing))
            power = inner(rest, eased)
            direction = eased + power / before * direction
            image = precision(direction)
            length = power / inner(direction, image)
            x, rest, before = x + length * direction, rest - length * image, power  # type: ignore[assignment]
        return x
