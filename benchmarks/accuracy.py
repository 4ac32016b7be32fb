"""`complete` with no tuning: error, intervals and time, beside its peers.

    python -m benchmarks.accuracy --data DIR [--only shaped real tables dirty noiseless]

DIR holds `real_cases.py` and its data. The peers are cmfrec and scikit-learn.
"""

import argparse
import importlib
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxsvt
from benchmarks.common import freedom, once, table, timed

PENALTIES = np.geomspace(0.1, 20, 9)


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def coverage(fit: jaxsvt.Completion, rows: Any, cols: Any, truth: Any) -> str:
    return f"{np.mean(np.abs(fit.predict(rows, cols) - truth) <= 1.645 * fit.std(rows, cols)):.1%}"


def cmfrec_search(train: np.ndarray, rows: Any, cols: Any, truth: Any) -> float:
    """The least error over nine penalties, chosen on the held-out entries themselves."""
    from cmfrec import CMF

    known, scale = np.nonzero(~np.isnan(train)), np.nanstd(train)
    data = sparse.coo_matrix((train[known] / scale, known), train.shape)
    models = (CMF(k=60, niter=20, lambda_=float(p), verbose=False).fit(data) for p in PENALTIES)
    return min(rms(scale * model.predict(rows, cols) - truth) for model in models)


def shaped(cases: Any, seeds: int = 5) -> Iterator[list[Any]]:
    for name in cases.SHAPED:
        found = []
        for seed in range(seeds):
            train, (rows, cols, truth) = cases.load(name, seed)
            fit, seconds = once(partial(jaxsvt.complete, train))
            misses = fit.predict(rows, cols) - truth
            inside = np.mean(np.abs(misses) <= 1.645 * fit.std(rows, cols))
            turned = rms(jaxsvt.complete(train.T).predict(cols, rows) - truth)
            found.append([rms(misses), turned, fit.error, inside, seconds])
        *errors, inside, _ = np.mean(found, axis=0)
        yield [name, *(f"{e:#.3g}" for e in errors), f"{inside:.0%}", np.median(found, 0)[-1]]


def real(cases: Any) -> Iterator[list[Any]]:
    for name in cases.CASES:
        train, (rows, cols, truth) = cases.load(name)
        fit, seconds, compilation = timed(partial(jaxsvt.complete, train), repeats=1)
        peer, peer_seconds = once(partial(cmfrec_search, train, rows, cols, truth))
        errors = (f"{e:#.4g}" for e in (rms(fit.predict(rows, cols) - truth), fit.error, peer))
        yield [name, *errors, coverage(fit, rows, cols, truth), seconds, compilation, peer_seconds]
        if "symmetric" in repr(fit):
            # With its columns in another order, the table is no longer symmetric.
            order = np.random.default_rng(0).permutation(len(train))
            fit, at = jaxsvt.complete(train[:, order]), (rows, np.argsort(order)[cols])
            errors = (f"{e:#.4g}" for e in (rms(fit.predict(*at) - truth), fit.error, peer))
            yield [f"{name}, shuffled", *errors, coverage(fit, *at, truth), "", "", ""]


def tables() -> Iterator[list[Any]]:
    from sklearn import datasets
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer, KNNImputer

    for name in ("iris", "wine", "diabetes", "breast_cancer", "digits"):
        full = getattr(datasets, f"load_{name}")().data
        rows, cols = np.nonzero(np.random.default_rng(0).random(full.shape) < 0.2)
        # Pixels share a unit, and some never vary.
        scale = np.full(64, full.std()) if name == "digits" else full.std(axis=0)
        train = full.copy()
        train[rows, cols] = np.nan
        fit = jaxsvt.complete(train)
        peers = KNNImputer(), IterativeImputer(random_state=0)
        found = [fit.filled / scale, *(peer.fit_transform(train / scale) for peer in peers)]
        errors = (f"{rms((filled - full / scale)[rows, cols]):.3f}" for filled in found)
        yield [name, *errors, coverage(fit, rows, cols, full[rows, cols])]


def spoiled(train: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
    """Rows, columns and wrong values for them, of each kind."""
    rng, known = np.random.default_rng(0), np.argwhere(~np.isnan(train))
    rows, cols = rng.permutation(known).T
    yield rows[:1], cols[:1], -999
    column = np.flatnonzero(cols == np.bincount(cols).argmax())[::20]
    yield rows[column], cols[column], -999
    at = rows[::333], cols[::333]
    yield *at, 10 * train[at]
    at = rows[::33], cols[::33]
    yield *at, train[at] + np.nanstd(train, axis=0)[at[1]] * rng.choice([-4, 4], len(at[0]))


def dirty(cases: Any) -> Iterator[list[Any]]:
    from sklearn.datasets import load_breast_cancer

    rng, tests = np.random.default_rng(0), {}
    for m, n, rank, noise in (300, 200, 8, 0.1), (200, 20, 3, 0.1), (2000, 6, 2, 0.3):
        full = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
        full += noise * rng.normal(size=(m, n))
        tests[f"{m:,} x {n}, rank {rank}, noise {noise}"] = cases.hold_out(full, 0.3)
    full = load_breast_cancer().data
    tests["breast_cancer, standardised"] = cases.hold_out(full / full.std(axis=0), 0.2)
    tests |= {name: cases.load(name) for name in ("ratings", "genes", "camera", "parking")}
    for name, (train, (*held, truth)) in tests.items():
        clean, found = rms(jaxsvt.complete(train).predict(*held) - truth), []
        for rows, cols, values in spoiled(train):
            given = train.copy()
            given[rows, cols] = values
            fit = jaxsvt.complete(given)
            listed, planted = (set(zip(*at, strict=True)) for at in (fit.outliers, (rows, cols)))
            counts = f"{len(listed & planted)} of {len(planted)}, +{len(listed - planted)}"
            found.append(f"{rms(fit.predict(*held) - truth) / clean:.2f} ({counts})")
        yield [name, *found]


def noiseless(trials: int = 7) -> Iterator[list[Any]]:
    for ratio in (2.0, 1.75, 1.5):
        errors = []
        for seed in range(trials):
            rng = np.random.default_rng(seed)
            u, v = np.linalg.qr(rng.standard_normal((2, 300, 5)))[0]
            truth = u * np.geomspace(100, 1, 5) @ v.T
            known = rng.permutation(truth.size).reshape(truth.shape) < ratio * freedom(300, 5)
            with jax.enable_x64():
                filled = jaxsvt.complete(np.where(known, truth, np.nan)).filled
            errors.append(rms(filled - truth) / rms(truth))
        yield [ratio, np.median(errors), f"{np.sum(np.less(errors, 1e-4))} of {trials}"]


def main() -> None:
    parts = ["shaped", "real", "tables", "dirty", "noiseless"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder that holds real_cases.py")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if {"shaped", "real", "dirty"} & set(options.only):
        if not options.data:
            parser.error("the real cases need --data")
        sys.path.insert(0, options.data)
    if "shaped" in options.only:
        header = [
            "Case",
            "RMSE",
            "Transposed",
            "Its own estimate",
            "In the 90% interval",
            "Seconds",
        ]
        table("Runs, blocks and tails", header, shaped(importlib.import_module("real_cases")))
    if "real" in options.only:
        errors = ["RMSE", "Its own estimate", "cmfrec's best RMSE", "In the 90% interval"]
        header = ["Case", *errors, "Seconds", "Compilation", "cmfrec's seconds"]
        table("Real data", header, real(importlib.import_module("real_cases")))
    if "tables" in options.only:
        header = ["Table", "complete", "KNNImputer", "IterativeImputer", "In the 90% interval"]
        table("scikit-learn's tables, 20% hidden: RMSE in standard deviations", header, tables())
    if "dirty" in options.only:
        header = ["Table", "One −999", "−999 in 5% of a column", "0.3% times ten", "3% moved"]
        table("Dirty data", header, dirty(importlib.import_module("real_cases")))
    if "noiseless" in options.only:
        header = ["Entries per degree of freedom", "Median error", "Below 1e-4"]
        table("Noiseless 300 x 300, rank 5, spread over a factor of 100", header, noiseless())


if __name__ == "__main__":
    main()
