"""`complete` on large noiseless problems, side by side with cmfrec's compiled ALS.

    python -m benchmarks.large

Both start from the same SciPy COO matrix, so our times include reading and packing it. cmfrec is
told the true rank. We compute in float32, JAX's default; it gets float64.
"""

import argparse
import functools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from cmfrec import CMF
from scipy import sparse
from threadpoolctl import threadpool_limits

import jaxsvt
from benchmarks.common import Instance, freedom, instance, table
from benchmarks.patterns import power_law

TARGET = 2e-4
CASES: dict[str, Callable[[], Instance]] = {
    f"{n} x {n}, rank {r}, {o} per dof": functools.partial(
        instance, n, r, o * freedom(n, r), dtype=np.float64
    )
    for n, r, o in [(1000, 10, 6), (1000, 50, 4), (5000, 10, 6), (30000, 10, 6)]
}
CASES["20000 x 5000, rank 10, power law"] = functools.partial(
    power_law, (20000, 5000), 10, 2_000_000, dtype=np.float64
)


def peer(matrix: Any, rank: int, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    model = CMF(
        k=rank,
        lambda_=1e-5,
        niter=sweeps,
        user_bias=False,
        item_bias=False,
        center=False,
        use_float=False,
        finalize_chol=False,
        precompute_for_predictions=False,
        nthreads=os.cpu_count(),
        verbose=False,
    )
    with threadpool_limits(1, "blas"):  # Its own threads each call BLAS.
        model.fit(matrix)
    return model.A_, model.B_


def ours(matrix: Any, rank: int | None) -> jaxsvt.Completion:
    return jaxsvt.complete(matrix, rank=rank)


def clock(fn: Callable[[], Any], now: Callable[[], float]) -> tuple[Any, float]:
    start = now()
    return fn(), now() - start


def compare(name: str, repeats: int, now: Callable[[], float]) -> list[Any]:
    case = CASES[name]()
    matrix = sparse.coo_matrix((case.values, (case.rows, case.cols)), case.shape)
    rank = case.left.shape[1]
    for sweeps in (12, 16, 24, 48):  # It gets more only where it needs them.
        if (error := case.error(*peer(matrix, rank, sweeps))) < TARGET:
            break
    runs = [functools.partial(ours, matrix, r) for r in (rank, None)]
    fits, firsts = zip(*(clock(run, now) for run in runs), strict=True)
    worst = max(case.error(*fit.x.factors()) for fit in fits)
    runs.append(functools.partial(peer, matrix, rank, sweeps))
    told, untold, theirs = np.min([[clock(f, now)[1] for f in runs] for _ in range(repeats)], 0)
    ratios = theirs / told, theirs / untold
    return [name, sweeps, error, theirs, told, untold, worst, *ratios, max(firsts[0] - told, 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--cpu-time", action="store_true", help="count all threads' CPU seconds")
    options = parser.parse_args()
    now = time.process_time if options.cpu_time else time.perf_counter

    def rows() -> Iterator[list[Any]]:
        return (compare(name, options.repeats, now) for name in CASES if options.only in name)

    header = ["problem", "cmfrec sweeps", "its error", "its s", "rank given, s", "rank found, s"]
    header += ["our error", "ratio, given", "ratio, found", "compilation, s"]
    table("`complete` against cmfrec", header, rows())


if __name__ == "__main__":
    main()
