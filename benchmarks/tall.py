"""`complete` on tall tables, side by side with scikit-learn's `IterativeImputer`.

    python -m benchmarks.tall [--only rows columns kinds tuned] [--most ROWS] [--cpu-time]

A fifth of each table is hidden. Both get the same array, with their defaults, and are timed to
the filled table. The error is in each column's standard deviations. `tuned` also gives the peer
a cheaper regression, fewer rounds and its best number of threads.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import Ridge

import jaxsvt
from benchmarks.common import on_best_threads, once, table, timed

Case = tuple[np.ndarray, np.ndarray]  # The table with its gaps, and the truth.


def case(m: int, n: int, rank: int, noise: float, memory: float = 0.0, gaps: float = 0.2) -> Case:
    """Gaussian factors. With `memory`, those of the rows are autoregressions."""
    rng = np.random.default_rng(0)
    left = lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=(m, rank)), axis=0)
    full = left @ rng.normal(size=(rank, n)) + noise * rng.normal(size=(m, n))
    return np.where(rng.random((m, n)) < gaps, np.nan, full), full


def coded(data: np.ndarray, full: np.ndarray) -> Case:
    data[7, np.isnan(data[7]).argmin()] = -999
    return data, full


def rows(most: int) -> Iterator[tuple[str, Case]]:
    for m in (2_000, 10_000, 40_000, 160_000):
        if m <= most:
            yield "rank 2, noise 0.1", case(m, 6, 2, 0.1)
    for m in (10_000, 100_000):
        if m <= most:
            yield "full rank", case(m, 10, 10, 0)


def columns(most: int) -> Iterator[tuple[str, Case]]:
    for n, rank in (3, 1), (20, 5), (50, 10):
        yield f"rank {rank}, noise 0.3", case(min(most, 100_000), n, rank, 0.3)


def kinds(most: int) -> Iterator[tuple[str, Case]]:
    m = min(most, 100_000)
    yield "rank 3, no noise", case(m, 10, 3, 0)
    yield "rank 3, noise 0.3, half hidden", case(m, 10, 3, 0.3, gaps=0.5)
    yield "rank 3, noise 0.3", case(min(most, 200_000), 8, 3, 0.3)
    yield "the same with one −999", coded(*case(min(most, 200_000), 8, 3, 0.3))
    yield "skewed amounts", (lambda x, y: (np.exp(x / 2), np.exp(y / 2)))(*case(m, 10, 3, 0.3))
    yield "neighbouring rows alike", case(m, 10, 3, 0.3, memory=0.95)


def compare(name: str, data: np.ndarray, full: np.ndarray, now: Callable[[], float]) -> list[Any]:
    start, fit = now(), jaxsvt.complete(data)
    ours, between = fit.filled, now()
    theirs = IterativeImputer().fit_transform(data)
    seconds, their_seconds = between - start, now() - between
    at = np.nonzero(np.isnan(data))
    misses = [((found - full) / full.std(axis=0))[at] for found in (ours, theirs)]
    errors = (f"{np.sqrt(np.mean(np.square(miss))):#.4g}" for miss in misses)
    inside = np.mean(np.abs(ours - full)[at] <= 1.645 * fit.std(*at))
    shape = "{:,} x {}".format(*data.shape)
    return [f"{shape}, {name}", f"{seconds:.2f}", f"{their_seconds:.2f}", *errors, f"{inside:.1%}"]


def tuned(most: int) -> Iterator[list[Any]]:
    data, full = case(min(most, 1_000_000), 10, 10, 0)

    def error(found: np.ndarray) -> str:
        return f"{np.sqrt(np.mean(((found - full) / full.std(axis=0))[np.isnan(data)] ** 2)):.4f}"

    ours = timed(lambda: jaxsvt.complete(data).filled, repeats=1)
    yield ["complete", ours.seconds, ours.seconds + ours.compilation, error(ours.result)]
    found, seconds = once(partial(IterativeImputer().fit_transform, data))
    yield ["IterativeImputer, with its defaults", seconds, "", error(found)]
    for rounds in 1, 3:
        peer = IterativeImputer(Ridge(1e-3), max_iter=rounds)
        found, seconds = on_best_threads(partial(peer.fit_transform, data))
        yield [f"With Ridge, and max_iter={rounds}", seconds, "", error(found)]


def main() -> None:
    groups: dict[str, Callable[[int], Any]] = {g.__name__: g for g in (rows, columns, kinds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*groups, "tuned"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--most", type=int, default=1_000_000, help="the most rows")
    parser.add_argument("--cpu-time", action="store_true", help="count all threads' CPU seconds")
    options = parser.parse_args()
    now = time.process_time if options.cpu_time else time.perf_counter
    warnings.simplefilter("ignore")
    if "tuned" in options.only:
        header = ["Tool", "Seconds", "First call", "RMSE"]
        table("Ten columns of full rank", header, tuned(options.most))
    if not (names := [name for name in options.only if name in groups]):
        return
    compare("", *case(500, 6, 2, 0.1), now)  # Both import more when they are first called.
    header = ["Table", "Seconds", "IterativeImputer's", "RMSE", "Its RMSE", "In the 90% interval"]
    cases = (one for name in names for one in groups[name](options.most))
    table("Tall tables", header, (compare(name, *tables, now) for name, tables in cases))


if __name__ == "__main__":
    main()
