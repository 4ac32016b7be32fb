"""`solve` on real matrices, beside accelerated proximal gradient in NumPy.

python -m benchmarks.real [--data DIR]

Both run until they are within 1e-5 of the least objective. `DIR` holds `real_cases.py`; without it
only scikit-learn's data are used.
"""

import argparse
import importlib
import sys
import time

import numpy as np
from sklearn import datasets

import jaxsvt
from benchmarks.common import table, timed

PENALTIES = dict(cities=125, genes=3, camera=139, parking=236, ratings=12)


def cases(folder):
    if folder:
        sys.path.insert(0, folder)
        load = importlib.import_module("real_cases").load
        yield from ((name, load(name)[0], mu) for name, mu in PENALTIES.items())
    rng, photograph = np.random.default_rng(0), datasets.load_sample_image("flower.jpg").mean(2)
    for name, full, mu in ("digits", datasets.load_digits().data, 20), ("flower", photograph, 100):
        yield name, np.where(rng.random(full.shape) < 0.6, full, np.nan), mu


def baseline(values, seen, mu, objective):
    """The objective and the running time after each step. It thresholds by the Gram matrix."""
    x, motion, age, clock, history = np.zeros_like(values), 0, 0, 0.0, []
    while len(history) < 30 or history[-20][0] > (1 + 1e-7) * min(history)[0]:
        start = time.perf_counter()
        ahead = x + age / (age + 3) * motion
        filled = np.where(seen, values, ahead)
        squares, vectors = np.linalg.eigh(filled.T @ filled)
        sigma, kept = np.sqrt(squares[squares > mu * mu]), vectors[:, squares > mu * mu]
        new = (filled @ kept * (1 - mu / sigma)) @ kept.T
        x, motion = new, new - x
        age = age + 1 if np.vdot(ahead - x, motion) <= 0 else 0
        clock += time.perf_counter() - start
        history.append((objective(x, sigma - mu), clock))
    return history


def race(name, data, mu):
    data = data.T if len(data) < data.shape[1] else data
    seen, values = ~np.isnan(data), np.nan_to_num(data - np.nanmean(data)).copy("C")

    def objective(x, s):
        return mu * np.sum(s, dtype=float) + np.sum((np.asarray(x) - values)[seen] ** 2) / 2

    def solve(tol):
        if seen.mean() > 0.1:
            return jaxsvt.solve(jaxsvt.masked(values, seen), mu, tol=tol).x
        problem = jaxsvt.entries(*np.nonzero(seen), values[seen], seen.shape)
        return jaxsvt.solve(problem, mu, tol=tol).x

    history = baseline(values, seen, mu, objective)
    goal = (1 + 1e-5) * min(history)[0]
    theirs = next(clock for level, clock in history if level <= goal)
    first = None
    # The baseline is stopped as it arrives, so `solve` gets the loosest tolerance that arrives.
    for tol in 1e-2, 1e-3, 1e-4:
        x, seconds, compiling = timed(lambda tol=tol: solve(tol), repeats=2)
        first = first or seconds + compiling
        if objective(x.dense(), x.s) <= goal:
            break
    else:
        seconds = np.inf
    default = timed(lambda: solve(None), repeats=1).seconds
    return name, int(x.rank), tol, seconds, first, default, theirs, theirs / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="DIR")
    header = ["case", "rank", "tol", "s", "first call", "at the default tol", "NumPy, s", "ratio"]
    table("solve, float32", header, (race(*case) for case in cases(parser.parse_args().data)))


if __name__ == "__main__":
    main()
