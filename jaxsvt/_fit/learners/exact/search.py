"""Recognise data that are exactly of low rank, and recover them by the shortest route.

The rank grows in stages. Each adds the components that stand out of the residual's spectrum, then
fits the factors. Noisy data soon leave a residual in which nothing stands out.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.lowrank import LowRank
from jaxsvt._fit.learners.exact.alternating import LEVEL, NARROW, BothWays, whiten
from jaxsvt._fit.learners.exact.proof import proves
from jaxsvt._fit.learners.exact.setting import Setting
from jaxsvt._fit.tools.backend import compiled, divide, namespace, pseudorandom, repeat
from jaxsvt._fit.tools.host import HostProblem
from jaxsvt._problems import Problem
from jaxsvt._problems.base import Sampled

_STAGES = 20
_ATTEMPTS = 4
_PROGRESS = 1.05
_POWER_STEPS = 4
_BLOCK = 16
# A residual this small beside the data's spread is rounding, as in data once held in float32.
NOISELESS = eps(np.float32) ** 0.6


class _Fit(NamedTuple):
    x: LowRank
    residual: Array
    misfit: float  # The residual's norm.


@functools.partial(compiled, static_argnames="width")
def _probe(sides: BothWays, residual: Array, width: int) -> tuple[Array, Array]:
    """The leading right subspace of a residual, and its Gram matrix in units of the noise's edge.

    Rows and columns are scaled to equal energy, which gives noise a known largest singular value
    however uneven the pattern is.
    """
    xp, problem = namespace(residual), sides[0].problem
    pull = problem.adjoint(residual)
    energies = problem.line_sums(problem.lift(residual) ** 2)
    a, c = (
        divide(1, xp.sqrt(e + e.sum() / side.lines / 10))[:, None]
        for e, side in zip(energies, sides, strict=True)
    )

    def power(block: Array) -> Array:
        return c * pull.tdot(a * whiten(a * pull.dot(c * block))[0])

    image = repeat(xp, _POWER_STEPS, power, pseudorandom(len(c), width, c))
    edge = sum(side.lines**0.5 for side in sides) ** 2 / energies[0].sum()
    return divide(image, c * sides[1].cover), image.T @ image / edge


def _candidates(setting: Setting, residual: Array, room: int, hint: int) -> tuple[np.ndarray, bool]:
    """Up to `room` new columns for the right factor, and whether they stand out of the noise."""
    width = _BLOCK * (max(hint, 0) // _BLOCK + 1)
    while True:
        image, gram = map(np.asarray, _probe(setting.sides, residual, width))
        heights, turn = np.linalg.eigh(np.nan_to_num(gram))
        standing = int(np.sum(heights > 1))
        if standing < width or width >= room:
            new = image[: setting.shape[1]] @ turn[:, ::-1]
            return new[:, : min(max(standing, 1), room)], standing > 0
        width *= 4 if width == _BLOCK else 2


def _settle(setting: Setting, left: Any, right: Any, misfit: float) -> _Fit:
    """Fit these factors until the residual is gone or levels off, and drop what is not needed."""
    tol = _tolerance(setting)
    # A component that adds less than this share of the residual is lost in it.
    faint = sum(size**0.5 for size in setting.shape) / setting.entries**0.5 / 4
    for attempt in range(_ATTEMPTS):
        found = setting.fit(left, right, misfit, 1.5 * tol / 4**attempt)
        misfit = math.sqrt(found.squares)
        x = setting.trim(found.x, max(tol, faint * misfit))
        left, right = x.u * x.s, x.v
        if not (len(x.s) and misfit >= tol and float(found.fall) >= LEVEL * misfit**2):
            break
    return _Fit(x, found.residual, misfit)


def _tolerance(setting: Setting) -> float:
    """The residual to stop at. More digits cost a small problem nothing."""
    precision = eps(setting.problem.dtype)
    return max(
        precision ** (0.8 if setting.small else 0.6) * setting.spread, 4 * precision * setting.size
    )


def _grow(setting: Setting, most: int, hint: int) -> _Fit | None:
    """A fit of rank `most` or less that leaves next to no residual."""
    left: Any = np.zeros((setting.shape[0], 0))
    right: Any = np.zeros((setting.shape[1], 0))
    fit, gain = None, math.inf  # The factor by which the last stage cut the estimate of the noise.
    residual, misfit = setting.problem.b, setting.size
    for _ in range(_STAGES):
        k = left.shape[1]
        # Real tables always have more components. Only fast progress earns the costly ones.
        room = (most if hint or gain > 2 else min(most, NARROW)) - k
        if room <= 0:
            break
        new, standing = _candidates(setting, residual, room, hint - k)
        if not standing and (gain < _PROGRESS or misfit < NOISELESS * setting.spread):
            break
        padded = np.pad(left, ((0, 0), (0, new.shape[1])))
        fit = _settle(setting, padded, np.hstack([right, new]), misfit)
        rank = len(fit.x.s)
        gain = misfit / max(fit.misfit, 1e-300) * (setting.spare(rank) / setting.spare(k)) ** 0.5
        left, right, residual, misfit = fit.x.u * fit.x.s, fit.x.v, fit.residual, fit.misfit
        if not misfit >= _tolerance(setting) or (rank <= k and gain < _PROGRESS):
            break
    return fit if misfit < max(NOISELESS * setting.spread, _tolerance(setting)) else None


def fit_exact(
    problem: Problem | HostProblem, rank: int | None, shape: tuple[int, int] | None = None
) -> LowRank | None:
    """The matrix that the data determine exactly, or None if they are noisy or too few.

    Args:
        problem: Concrete observations of single entries. Any other problem gives None.
        rank: The most components to use, or None to find their number.
        shape: That of the table, if the problem is padded with empty lines.
    """
    if not isinstance(problem, Sampled | HostProblem):
        return None
    setting = Setting.of(problem, shape or problem.shape)
    most = min(setting.highest_rank(), rank or min(setting.shape))
    fit = _grow(setting, most, min(rank or 0, most)) if most else None
    if fit is None or not proves(setting, fit.x, fit.residual):
        return None
    return fit.x.replace(s=fit.x.s * setting.unit)
