"""`solve` on real matrices, beside accelerated proximal gradient in NumPy.

python -m benchmarks.real [--data DIR]

`solve` is called with its defaults. The baseline is stopped as soon as it is within 1e-5 of the
least objective, and gets the precision and the threads that suit it best. Each case runs in a new
process. `DIR` holds `real_cases.py`; without it only scikit-learn's data are used.
"""

import argparse
import importlib
import itertools
import sys
from functools import partial
from statistics import geometric_mean

import numpy as np
from sklearn import datasets

import jaxsvt
from benchmarks.common import apart, on_best_threads, once, table, timed

PENALTIES = dict(cities=125, genes=3, camera=139, parking=236, ratings=12)


def cases(folder):
    if folder:
        sys.path.insert(0, folder)
        load = importlib.import_module("real_cases").load
        yield from ((name, load(name)[0], mu) for name, mu in PENALTIES.items())
    rng, photograph = np.random.default_rng(0), datasets.load_sample_image("flower.jpg").mean(2)
    for name, full, mu in ("digits", datasets.load_digits().data, 20), ("flower", photograph, 100):
        yield name, np.where(rng.random(full.shape) < 0.6, full, np.nan), mu


def baseline(values, seen, mu):
    """Each iterate and its singular values, in the type of `values`. It uses the Gram matrix."""
    x, motion, age = np.zeros_like(values), 0, 0
    while True:
        ahead = x + age / (age + 3) * motion
        filled = np.where(seen, values, ahead)
        squares, vectors = np.linalg.eigh(filled.T @ filled)
        sigma, kept = np.sqrt(squares[squares > mu * mu]), vectors[:, squares > mu * mu]
        new = (filled @ kept * (1 - mu / sigma)) @ kept.T
        x, motion = new, new - x
        age = age + 1 if np.vdot(ahead - x, motion) <= 0 else 0
        yield x, sigma - mu


def race(name, data, mu):
    data = data.T if len(data) < data.shape[1] else data
    seen, values = ~np.isnan(data), np.nan_to_num(data - np.nanmean(data)).copy("C")
    at = np.flatnonzero(seen)

    def objective(x, s):
        residuals = np.asarray(x).take(at) - values.take(at)
        return mu * np.sum(s, dtype=float) + residuals @ residuals / 2

    def solve(tol):
        if seen.mean() > 0.1:
            return jaxsvt.solve(jaxsvt.masked(values, seen), mu, tol=tol).x
        problem = jaxsvt.entries(*np.nonzero(seen), values[seen], seen.shape)
        return jaxsvt.solve(problem, mu, tol=tol).x

    first = once(lambda: solve(None))[1]
    levels, steps = [], baseline(values, seen, mu)
    while len(levels) < 30 or levels[-20] > (1 + 1e-7) * min(levels):
        levels.append(objective(*next(steps)))
    goal = (1 + 1e-5) * min(levels)
    needed = next(step for step, level in enumerate(levels) if level <= goal)

    def arrive(dtype):
        return next(itertools.islice(baseline(values.astype(dtype), seen, mu), needed, None))

    # In float32 it is credited with the steps that float64 took, whatever rounding costs it.
    repeats = 3 if values.size < 10**6 else 1
    wide, narrow = (on_best_threads(partial(arrive, t), repeats)[1] for t in ("f8", "f4"))
    x, seconds, _ = timed(partial(solve, None), repeats)
    assert objective(x.dense(), x.s) <= goal, "The default call is less accurate than the baseline."
    loose = timed(partial(solve, 1e-2), repeats=1).seconds
    return name, int(x.rank), seconds, first, loose, narrow, wide, min(narrow, wide) / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="DIR")
    header = ["case", "rank", "s", "first call", "at tol=1e-2"]
    header += ["NumPy in float32, s", "in float64", "ratio"]
    found = (apart(race, *case) for case in cases(parser.parse_args().data))
    shown, kept = itertools.tee(found)
    table("solve, float32", header, shown)
    print(f"\nThe geometric mean of the ratios is {geometric_mean(row[-1] for row in kept):.2f}.")


if __name__ == "__main__":
    main()
