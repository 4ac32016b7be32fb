"""Other ways to fill a table, for `benchmarks.accuracy`.

A peer takes the table with its gaps and the positions to predict. It yields each of its settings
in words, with the predictions. `best` keeps the one that is best on the held-out entries
themselves, which no user could do, so the peers' errors are if anything too low.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import interpolate, sparse
from threadpoolctl import threadpool_limits

from benchmarks.common import CORES

Trials = Iterator[tuple[str, np.ndarray]]
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray], Trials]


class Score(NamedTuple):
    error: float
    setting: str
    seconds: float  # Of one fit with that setting.


def best(peer: Peer, splits: Sequence[Any]) -> Score:
    """The setting with the least mean RMSE over these `(train, (rows, cols, truth))`."""
    found = defaultdict(list)
    for train, (rows, cols, truth) in splits:
        start = time.perf_counter()
        for setting, predicted in peer(train, rows, cols):
            seconds = time.perf_counter() - start
            found[setting].append((np.sqrt(np.mean((predicted - truth) ** 2)), seconds))
            start = time.perf_counter()
    means = {setting: np.mean(runs, axis=0) for setting, runs in found.items()}
    return min(Score(error, setting, seconds) for setting, (error, seconds) in means.items())


def on_any_scale(peer: Peer) -> Peer:
    """The peer on the table as it is, and with each row or each column standardised."""

    def trials(train: np.ndarray, rows: Any, cols: Any) -> Trials:
        yield from peer(train, rows, cols)
        table = np.ma.masked_invalid(train)
        for axis, lines in (1, "rows"), (0, "columns"):
            centre = table.mean(axis, keepdims=True).filled(table.mean())
            scale = np.ma.masked_equal(table.std(axis, keepdims=True), 0).filled(table.std())
            centre, scale = np.broadcast_arrays(centre, scale, train)[:2]
            for setting, found in peer((train - centre) / scale, rows, cols):
                found = centre[rows, cols] + scale[rows, cols] * found
                yield f"{setting}, {lines} standardised", found

    return trials


def _two_way(train: np.ndarray, penalty: float) -> np.ndarray:
    """The mean, and a ridge-penalised offset for each row and column, by alternating means."""
    (m, n), (rows, cols) = train.shape, np.nonzero(~np.isnan(train))
    values = train[rows, cols]
    mean, a, c = values.mean(), np.zeros(m), np.zeros(n)
    down, across = (np.bincount(i, minlength=k) + penalty for i, k in ((rows, m), (cols, n)))
    for _ in range(50):
        a = np.bincount(rows, values - mean - c[cols], m) / down
        c = np.bincount(cols, values - mean - a[rows], n) / across
    return mean + a[:, None] + c


def biases(train: np.ndarray, rows: Any, cols: Any) -> Trials:
    for penalty in 0.01, 1, 2, 3, 5, 10:
        yield f"penalty {penalty}", _two_way(train, penalty)[rows, cols]


def _along_rows(table: np.ndarray) -> np.ndarray:
    """Straight lines between known entries, and level ones beyond the first and the last."""
    filled, steps = np.full(table.shape, np.nanmean(table)), np.arange(table.shape[1])
    for row, known, out in zip(table, ~np.isnan(table), filled, strict=True):
        if known.any():
            out[:] = np.interp(steps, steps[known], row[known])
    return filled


def interpolation(train: np.ndarray, rows: Any, cols: Any) -> Trials:
    """Along either axis, of the values or of what row and column biases leave of them."""
    for words, base in ("", np.zeros(train.shape)), (", after biases", _two_way(train, 0.01)):
        yield f"along rows{words}", (base + _along_rows(train - base))[rows, cols]
        yield f"along columns{words}", (base + _along_rows((train - base).T).T)[rows, cols]


def triangles(train: np.ndarray, rows: Any, cols: Any) -> Trials:
    """SciPy's interpolation in the plane, for a photograph."""
    known = np.nonzero(~np.isnan(train))
    nearest = interpolate.griddata(known, train[known], (rows, cols), "nearest")
    for method in "linear", "cubic":
        found = interpolate.griddata(known, train[known], (rows, cols), method)
        yield f"{method}, in the plane", np.where(np.isnan(found), nearest, found)


def nuclear_norm(train: np.ndarray, rows: Any, cols: Any, offsets: bool = True) -> Trials:
    """The nuclear norm along a path of penalties, by accelerated proximal gradient.

    With free two-way `offsets` (Athey et al. 2021), it thresholds the doubly centred matrix.
    Without, it minimises what SoftImpute does.
    """
    if len(train) > train.shape[1]:
        train, rows, cols = train.T, cols, rows
    known, x = ~np.isnan(train), _two_way(train, 0.01) if offsets else np.zeros(train.shape)
    rest = np.where(known, train - x, 0)
    top, small = np.linalg.norm(rest, 2), 1e-5 * np.linalg.norm(rest)
    for halvings in range(1, 11 if offsets else 15):
        mu, motion, age = top / 2**halvings, 0, 0
        for _ in range(2000):
            ahead = x + age / (age + 3) * motion
            y = np.where(known, train, ahead)
            centred = y - (y.mean(axis=0) + y.mean(axis=1)[:, None] - y.mean()) if offsets else y
            squares, u = np.linalg.eigh(centred @ centred.T)
            new = y - (u * mu / np.sqrt(np.maximum(squares, mu**2))) @ u.T @ centred
            x, motion = new, new - x
            age = age + 1 if np.vdot(ahead - x, motion) <= 0 else 0
            if np.linalg.norm(ahead - x) < small / 2 ** (halvings / 2):
                break
        yield f"1/{2**halvings} of the largest penalty", x[rows, cols]


def _each_way(train: np.ndarray, rows: Any, cols: Any, widest: float) -> Iterator[Any]:
    """The table and its transpose, without empty columns, which scikit-learn would fill with 0."""
    for words, table, at in ("rows", train, (rows, cols)), ("columns", train.T, (cols, rows)):
        if table.shape[1] <= widest:
            yield words, np.where(np.isnan(table).all(axis=0), np.nanmean(table), table), at


def neighbours(train: np.ndarray, rows: Any, cols: Any) -> Trials:
    from sklearn.impute import KNNImputer

    for words, table, at in _each_way(train, rows, cols, 2000):
        for k in 2, 5, 15:
            imputer = KNNImputer(n_neighbors=k, weights="distance")
            yield f"{k} {words}", imputer.fit_transform(table)[at]


def iterative(train: np.ndarray, rows: Any, cols: Any) -> Trials:
    """It fits a regression for each column in each round, so it gets at most 120 columns."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    for words, table, at in _each_way(train, rows, cols, 120):
        for rounds in 2, 10:
            filled = IterativeImputer(max_iter=rounds).fit_transform(table)
            yield f"{rounds} rounds, {words} as samples", filled[at]


def fit_cmfrec(matrix: Any, **settings: Any) -> Any:
    from cmfrec import CMF

    model = CMF(precompute_for_predictions=False, nthreads=CORES, **settings)
    # Its own threads each call BLAS. It would limit that six times a sweep, by a search through the
    # process's memory map that JAX makes slow, so that is done once here instead.
    with threadpool_limits(1, "blas"), mock.patch("threadpoolctl.ThreadpoolController"):
        return model.fit(matrix)


def _cmfrec(train: np.ndarray, rows: Any, cols: Any, **settings: Any) -> np.ndarray:
    """ALS with 60 factors and biases, on the data over their standard deviation."""
    known, scale = np.nonzero(~np.isnan(train)), np.nanstd(train)
    matrix = sparse.coo_matrix((train[known] / scale, known), train.shape)
    model = fit_cmfrec(matrix, k=60, niter=20, **settings)
    # Its own predictions for an empty line are about one too high, so those get the other bias.
    seen = [np.isin(asked, used) for asked, used in zip((rows, cols), known, strict=True)]
    plain = model.glob_mean_ + seen[0] * model.user_bias_[rows] + seen[1] * model.item_bias_[cols]
    return scale * np.where(seen[0] & seen[1], model.predict(rows, cols), plain)


def cmfrec(train: np.ndarray, rows: Any, cols: Any) -> Trials:
    for penalty in np.geomspace(0.1, 20, 9):
        yield f"penalty {penalty:.2g}", _cmfrec(train, rows, cols, lambda_=float(penalty))


def cmfrec_for_ratings(train: np.ndarray, rows: Any, cols: Any, implicit: bool = False) -> Trials:
    """With `implicit`, it also fits which entries are known."""
    for penalty in 10, 13, 16, 25:
        # The factors' penalty would shrink the two biases far too much.
        penalties = np.array([3, 3, *[penalty] * 4], float)
        found = _cmfrec(train, rows, cols, lambda_=penalties, add_implicit_features=implicit)
        yield f"penalty {penalty}, and 3 on the biases", found


def myfm(train: np.ndarray, rows: Any, cols: Any, implicit: bool = False) -> Trials:
    """A Bayesian factorisation machine, by Gibbs sampling. It learns its own penalties.

    With `implicit`, a row is also described by the columns known in it, and the other way round.
    """
    from myfm import MyFMRegressor, RelationBlock

    known = ~np.isnan(train)
    sides, groups = [], []
    for seen in known, known.T:
        parts = [sparse.identity(len(seen))]
        if implicit:
            counts = np.maximum(seen.sum(axis=1), 1)
            parts.append(sparse.diags(counts**-0.5) @ sparse.csr_matrix(seen))
        sides.append(sparse.hstack(parts, format="csr"))
        groups += [part.shape[1] for part in parts]

    def blocks(*at: Any) -> list[Any]:
        return [RelationBlock(index, side) for index, side in zip(at, sides, strict=True)]

    model = MyFMRegressor(rank=32, random_seed=0)
    settings = dict(n_iter=200, n_kept_samples=180, group_shapes=groups)
    model.fit(None, train[known], X_rel=blocks(*np.nonzero(known)), **settings)
    yield "rank 32, 200 draws", model.predict(None, X_rel=blocks(rows, cols), n_workers=CORES)
