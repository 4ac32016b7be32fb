"""`complete` on large sparse problems, beside cmfrec's compiled ALS and LIBMF's SGD.

    python -m benchmarks.large

All start from the same SciPy COO matrix in float32, so our times include reading and packing it.
The peers are told the true rank. Each gets the faster of two settings, and the fewest sweeps
that come within 1% of our error, or below 1e-4. Each case runs in a new process.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

import jaxsvt
from benchmarks.common import CORES, Instance, apart, freedom, instance, once, table, timed
from benchmarks.patterns import power_law
from benchmarks.peers import fit_cmfrec

NOISY = "30000 x 30000, rank 10, 6 per dof, noise 0.1"
CASES: dict[str, Callable[[], Instance]] = {
    f"{n} x {n}, rank {r}, {o} per dof": functools.partial(instance, n, r, o * freedom(n, r))
    for n, r, o in [(1000, 10, 6), (1000, 50, 4), (5000, 10, 6), (30000, 10, 6)]
}
CASES["20000 x 5000, rank 10, power law"] = functools.partial(
    power_law, (20000, 5000), 10, 2_000_000
)
CASES[NOISY] = functools.partial(instance, 30000, 10, 6 * freedom(30000, 10), noise=0.1)
ROUTES = {"Cholesky": dict(use_cg=False), "CG": dict(max_cg_steps=2, finalize_chol=False)}


Factors = tuple[np.ndarray, np.ndarray]
Series = dict[str, Callable[[], Factors]]  # Runs of rising length.


def cmfrec(matrix: Any, rank: int, noisy: bool) -> Iterator[Series]:
    def run(**settings: Any) -> Factors:
        model = fit_cmfrec(matrix, user_bias=False, item_bias=False, center=False, **settings)
        return model.A_, model.B_

    # With noise, the best penalty of 0.01, 0.1 and 0.3 on a smaller instance.
    fit = functools.partial(run, k=rank, lambda_=0.3 if noisy else 1e-6)
    for route, options in ROUTES.items():
        counts = 6, 8, 10, 12, 16, 24
        yield {f"{route}, {n} sweeps": functools.partial(fit, niter=n, **options) for n in counts}


def libmf(matrix: Any, rank: int, _: bool) -> Iterator[Series]:
    from libmf.mf import MF

    def run(**settings: Any) -> Factors:
        model = MF(k=rank, nr_threads=CORES, quiet=True, lambda_p1=0, lambda_q1=0, **settings)
        model.fit(np.column_stack([matrix.row, matrix.col, matrix.data]).astype(np.float32))
        return model.p_factors(), model.q_factors()

    for eta in 0.1, 0.3:
        counts = 10, 20, 40, 80
        yield {
            f"eta {eta}, {n} epochs": functools.partial(run, eta=eta, nr_iters=n) for n in counts
        }


def race(case: Instance, trials: Iterator[Series], goal: float) -> tuple[float, float, str]:
    """A peer's seconds, error and settings. If it never arrives, those of its least error."""
    found = []
    for series in trials:
        for words, run in series.items():
            factors, seconds = once(run)
            error = np.nan_to_num(case.error(*factors), nan=np.inf)
            found.append((max(error, goal), seconds, error, words, run))
            if error <= goal:
                break
    _, seconds, error, words, run = min(found, key=lambda trial: trial[:2])
    return min(seconds, once(run)[1]), error, words


def compare(name: str) -> list[Any]:
    case = CASES[name]()
    matrix = sparse.coo_matrix((case.values, (case.rows, case.cols)), case.shape)
    untold, told = (
        timed(functools.partial(jaxsvt.complete, matrix, rank=rank), repeats=2)
        for rank in (None, case.left.shape[1])
    )
    error = max(case.error(*run.result.x.factors()) for run in (untold, told))
    given, goal = (matrix, case.left.shape[1], name == NOISY), max(1.01 * error, 1e-4)
    als, sgd = (race(case, peer(*given), goal) for peer in (cmfrec, libmf))
    first = untold.seconds + untold.compilation
    return [name, untold.seconds, first, told.seconds, error, *als, als[0] / untold.seconds, *sgd]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    only = parser.parse_args().only
    header = ["problem", "ours, s", "first call", "told the rank", "our error"]
    header += [
        "cmfrec, s",
        "its error",
        "its settings",
        "ratio",
        "LIBMF, s",
        "its error",
        "its settings",
    ]
    table("`complete` against its peers", header, (apart(compare, n) for n in CASES if only in n))


if __name__ == "__main__":
    main()
