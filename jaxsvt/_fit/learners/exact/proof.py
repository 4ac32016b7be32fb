"""Decide whether an exact fit holds in every line and is the only one, so its gaps can be trusted.

A small residual does not show that. One more component can swallow an outlier, a row may see only
some of the components, and loosely joined blocks of the pattern can turn against each other.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.lowrank import LowRank, Product
from jaxsvt._fit.learners.exact.alternating import BothWays, ByRows, Rows, normal_map
from jaxsvt._fit.learners.exact.setting import Setting
from jaxsvt._fit.tools.backend import compiled, divide, namespace, pseudorandom, while_loop

_SHAKE = 0.1
_SAME = 3e-5  # Fits this close, relative to their size, are one and the same.
_MOST_STEPS = 20


@compiled
def _fits_each_line(sides: BothWays, residual: Array) -> Array:
    """Whether no row or column hides noise by being small, or nearly constant."""

    def fits(side: ByRows, length: Array, squares: Array) -> Array:
        problem = side.problem
        total, energy = (problem.row_sums(a * problem.b) for a in (problem.root, problem.b))
        centred = energy - divide(total**2, side.cover[:, 0] * length)
        sure = centred - 64 * eps(energy.dtype) * energy
        return ((energy == 0) | (squares <= 1e-4 * sure)).all()

    rows, cols = sides[0].problem.line_sums(residual**2)
    return fits(sides[0], sides[1].lines, rows) & fits(sides[1], sides[0].lines, cols)


def _pinned(side: ByRows, other: Array) -> Array:
    """Whether the entries of each row would give back a random row of the factor."""
    xp, normal = namespace(other), normal_map(side.problem, other)
    hidden = pseudorandom(len(side.cover), other.shape[1], other) * (side.cover > 0)

    def lost(rows: Rows) -> Array:
        return ~(xp.max(xp.abs(rows.x - hidden)) < 3e-3)

    rows, _ = while_loop(
        xp,
        lambda carry: lost(carry[0]) & (carry[1] < _MOST_STEPS),
        lambda carry: (carry[0].step(normal, 1e-6 * side.cover, side.cover), carry[1] + 1),
        (Rows.start(normal(hidden)), 0),
    )
    return ~lost(rows)


def _mixes(sides: BothWays) -> Array:
    """Whether averaging along rows and then columns shrinks every contrast at least fourfold."""
    n, real = sides[1].lines, sides[1].cover > 0
    xp = namespace(n)
    rounds = xp.log(1e3 * n**0.5) / math.log(4)

    def average(axis: int, values: Array) -> Array:
        problem, cover = sides[axis].problem, sides[axis].cover
        return divide(problem.adjoint(problem.root).dot(values), cover * sides[1 - axis].lines)

    def uneven(values: Array) -> Array:
        # A random start has a share of about n^-½ in any one contrast.
        return ~(xp.ptp(xp.where(real, values, values[0])) < 1e-2 / n**0.5)

    values, _ = while_loop(
        xp,
        lambda carry: uneven(carry[0]) & (carry[1] < rounds),
        lambda carry: (average(1, average(0, carry[0])), carry[1] + 1),
        (pseudorandom(len(real), 1, n), 0),
    )
    return ~uneven(values)


@compiled
def _plainly_unique(sides: BothWays, u: Array, v: Array) -> Array:
    return _mixes(sides) & _pinned(sides[0], v) & _pinned(sides[1], u)


@compiled
def _observe(sides: BothWays, u: Array, v: Array) -> BothWays:
    rows, cols = (
        side._replace(problem=side.problem.with_b(side.problem.apply(x)))
        for side, x in zip(sides, (Product(u, v), Product(v, u)), strict=True)
    )
    return rows, cols


def _returns(setting: Setting, x: LowRank) -> bool:
    """Whether a fit comes back after a shake. What the data do not hold stays where it lands.

    That depends on the singular vectors alone, so it is tried with all singular values at one.
    """
    size, rng = len(x.s) ** 0.5, np.random.default_rng(0)
    u, v = (f + _SHAKE * rng.standard_normal(f.shape) / len(f) ** 0.5 for f in (x.u, x.v))
    trial = setting._replace(sides=_observe(setting.sides, *setting.padded(x.u, x.v)))
    again = trial.fit(u, v, 0, _SAME / 100 * size * setting.mean**0.5).x
    left = np.hstack([x.u, -np.asarray(again.left)], dtype=float)
    right: Any = np.linalg.qr(np.hstack([x.v, again.right], dtype=float), mode="r")
    return bool(np.linalg.norm(left @ right.T) < _SAME * size)


def proves(setting: Setting, x: LowRank, residual: Array) -> bool:
    """Whether `x`, which leaves this residual, is the one matrix of its rank that fits the data.

    Ample entries on a well-mixed pattern need only a test of each line. Otherwise it fits again.
    """
    if not _fits_each_line(setting.sides, residual):
        return False
    ample = not setting.small and setting.spare(len(x.s)) > setting.entries / 2
    u, v = setting.padded(x.u, x.v, columns=False)
    return bool(ample and _plainly_unique(setting.sides, u, v)) or _returns(setting, x)
