"""`complete` on large sparse problems, side by side with cmfrec's compiled ALS.

    python -m benchmarks.large

Both start from the same SciPy COO matrix in float32, so our times include reading and packing it.
cmfrec is told the true rank. It gets the faster of its two linear solvers, and the fewest sweeps
that come within 1% of our error, or below 1e-4. Each case runs in a new process.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import jaxsvt
from benchmarks.common import Instance, apart, freedom, instance, once, table, timed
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


def peer(matrix: Any, **settings: Any) -> tuple[np.ndarray, np.ndarray]:
    model = fit_cmfrec(matrix, user_bias=False, item_bias=False, center=False, **settings)
    return model.A_, model.B_


def race(case: Instance, matrix: Any, penalty: float, goal: float) -> tuple[float, float, str]:
    """cmfrec's seconds, error and settings. If it never arrives, those of its least error."""
    found = []
    for route, options in ROUTES.items():
        for sweeps in 6, 8, 10, 12, 16, 24:
            settings = dict(k=case.left.shape[1], lambda_=penalty, niter=sweeps, **options)
            run = functools.partial(peer, matrix, **settings)
            factors, seconds = once(run)
            error = case.error(*factors)
            found.append((max(error, goal), seconds, error, f"{route}, {sweeps} sweeps", run))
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
    # With noise, the best of 0.01, 0.1 and 0.3 on a smaller instance.
    penalty = 0.3 if name == NOISY else 1e-6
    theirs = race(case, matrix, penalty, max(1.01 * error, 1e-4))
    first = untold.seconds + untold.compilation
    return [name, untold.seconds, first, told.seconds, error, *theirs, theirs[0] / untold.seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    only = parser.parse_args().only
    header = ["problem", "ours, s", "first call", "told the rank", "our error"]
    header += ["cmfrec, s", "its error", "its settings", "ratio"]
    table("`complete` against cmfrec", header, (apart(compare, n) for n in CASES if only in n))


if __name__ == "__main__":
    main()
