"""The nuclear norm with an offset for each row and column, by `solve`.

It is convex, so it stays steady where a block of gaps leaves the other models little to learn
their rank from (Athey et al. 2021, "Matrix completion methods for causal panel data models").
"""

from functools import partial
from typing import Any

import numpy as np

from jaxsvt._base.lowrank import LowRank
from jaxsvt._fit.models.base import Account, Model
from jaxsvt._fit.models.bilinear import Loadings
from jaxsvt._fit.models.contest import Candidate, Contest
from jaxsvt._fit.models.matrix import from_matrix
from jaxsvt._fit.models.units import rms, units_along
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._problems import masked
from jaxsvt._solvers.methods.solve import solve

# Every table is padded to the first of these that holds it, so `solve` compiles for these alone.
_SHAPES = (64, 64), (256, 64)
# Penalties, as shares of the one that leaves only offsets.
_SHARES = 0.2, 0.05, 0.01
_FEWEST = 12  # With fewer lines on one side, the covariance between them is easily learned.
_TOL = 1e-2
_ROUNDING = 1e-3  # Of float32, in a singular value of a standardised table.
# A light ridge, which decides how a level is shared among the mean, the rows and the columns.
_OFFSET_PENALTY = 1e-2


def _solved(table: np.ndarray, room: tuple[int, int], share: float) -> tuple[np.ndarray, bool]:
    """The fit to a table that is no wider than tall, and whether it converged."""
    (m, n), known = table.shape, ~np.isnan(table)
    rest = np.nan_to_num(table)
    for axis in (0, 1) * 3:
        counts = np.maximum(known.sum(axis, keepdims=True), 1)
        rest -= known * rest.sum(axis, keepdims=True) / counts
    mu = share * max(float(np.linalg.norm(rest, 2)), 1e-3)
    padded = np.full(room, np.nan, np.float32)
    padded[:m, :n] = table
    solution = solve(masked(padded), mu, offsets=True, offset_penalty=_OFFSET_PENALTY, tol=_TOL)
    u, s, v = (np.asarray(leaf, float) for leaf in (solution.x.u, solution.x.s, solution.x.v))
    return u[:m] * s @ v[:n].T, bool(solution.converged)


def _with_offsets(side: Loadings, offsets: np.ndarray) -> Loadings:
    mean = np.column_stack([offsets, side.mean[:, 1:]])
    return side.replace(mean=mean, prior_var=np.append(offsets.var(), side.prior_var[1:]))


def _fit(data: Observed, room: tuple[int, int], share: float) -> Model:
    units, tall = units_along(data, None), data.shape[0] >= data.shape[1]
    table = data.replace(values=units.standardize(data)).dense()
    whole, converged = _solved(table if tall else table.T, room, share)
    whole = whole if tall else whole.T
    a, c = whole.mean(axis=1) - whole.mean(), whole.mean(axis=0)
    u, s, vt = np.linalg.svd(whole - a[:, None] - c, full_matrices=False)
    leaves: list[Any] = [u, s * (s > _ROUNDING), vt.T]

    known = ~np.isnan(table)
    error = rms((table - whole)[known])
    model = from_matrix(LowRank(*leaves), 1.0, (known.sum(1), known.sum(0)), error**2, None)
    rows, cols = _with_offsets(model.rows, a), _with_offsets(model.cols, c)
    account = Account("nuclear norm with offsets", converged, error * units.scale)
    return model.replace(rows=rows, cols=cols, units=units, spare_offsets=False, account=account)


def learn_offsets(contest: Contest) -> list[Candidate]:
    """The best penalty on the first fold, for a small table with blocks of gaps and no order."""
    layout, data = contest.layout, contest.layout.data
    n, m = sorted(data.shape)
    room = next((room for room in _SHAPES if m <= room[0] and n <= room[1]), None)
    usable = data.weights is None and layout.units[0].axis is None and n >= _FEWEST
    # Where lines are in order it adds nothing to the models of that, and so is not compiled.
    if room is None or contest.quick or not usable or any(layout.orders):
        return []
    found = [contest.enter(partial(_fit, room=room, share=share)) for share in _SHARES]
    return [min(found, key=lambda candidate: rms(candidate.errors))]
