"""`complete` with no tuning: error, intervals and time, beside its peers.

    python -m benchmarks.accuracy --data DIR [--only PART ...]

DIR holds `real_cases.py` and its data. The peers are in `peers.py`, and need scikit-learn, cmfrec
and myfm.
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

import jaxsvt
from benchmarks import peers
from benchmarks.common import freedom, once, table, timed

PEERS = {
    "Biases": peers.biases,
    "Interpolation": peers.interpolation,
    "Nuclear norm": partial(peers.nuclear_norm, offsets=False),
    "Nuclear norm with offsets": peers.nuclear_norm,
    "cmfrec": peers.cmfrec,
    "KNNImputer": peers.neighbours,
    "IterativeImputer": peers.iterative,
}
# For panels and series, whose lines differ in size. A regression needs no such help.
PANEL_PEERS = PEERS | {
    tool: peers.on_any_scale(PEERS[tool])
    for tool in ("Nuclear norm", "Nuclear norm with offsets", "KNNImputer")
}
RECOMMENDERS = {
    "Biases": peers.biases,
    "cmfrec": peers.cmfrec_for_ratings,
    "cmfrec, with who rated what": partial(peers.cmfrec_for_ratings, implicit=True),
    "myFM": peers.myfm,
    "myFM, with who rated what": partial(peers.myfm, implicit=True),
}


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def coverage(fit: jaxsvt.Completion, rows: Any, cols: Any, truth: Any) -> str:
    return f"{np.mean(np.abs(fit.predict(rows, cols) - truth) <= 1.645 * fit.std(rows, cols)):.1%}"


def held_out_error(train: np.ndarray, held: Any) -> float:
    return rms(jaxsvt.complete(train).predict(*held[:2]) - held[2])


def race(name: str, splits: list[Any], tools: dict[str, peers.Peer]) -> Iterator[list[Any]]:
    ours = np.mean([held_out_error(*split) for split in splits])
    yield [name, "complete", f"{ours:#.4g}", "", ""]
    for tool, peer in tools.items():
        error, setting, _ = peers.best(peer, splits)
        yield [name, tool, f"{error:#.4g}", setting, f"{ours / error - 1:+.1%}"]


def shaped_peers(cases: Any, seeds: int = 5) -> Iterator[list[Any]]:
    for name in cases.SHAPED:
        yield from race(name, [cases.load(name, seed) for seed in range(seeds)], PANEL_PEERS)


def real_peers(cases: Any) -> Iterator[list[Any]]:
    for name in "cities", "genes", "camera", "parking":
        tools = dict(PANEL_PEERS if name == "parking" else PEERS)
        if name == "camera":
            tools["Interpolation"] = peers.triangles
        if name in ("cities", "camera"):
            del tools["IterativeImputer"]  # Both sides are too long for it.
        yield from race(name, [cases.load(name)], tools)


def ratings(cases: Any) -> Iterator[list[Any]]:
    """Every tool's predictions are clipped to the scale of the ratings."""
    split = train, (rows, cols, truth) = cases.load("ratings")
    scale = np.nanmin(train), np.nanmax(train)
    found, seconds = once(lambda: jaxsvt.complete(train, bounds=scale).predict(rows, cols))
    yield ["complete", f"{rms(found - truth):.4f}", "", seconds]
    for tool, peer in RECOMMENDERS.items():

        def clipped(*given: Any, peer: peers.Peer = peer) -> peers.Trials:
            return ((setting, np.clip(found, *scale)) for setting, found in peer(*given))

        error, setting, seconds = peers.best(clipped, [split])
        yield [tool, f"{error:.4f}", setting, seconds]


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
        errors = (f"{e:#.4g}" for e in (rms(fit.predict(rows, cols) - truth), fit.error))
        yield [name, *errors, coverage(fit, rows, cols, truth), seconds, compilation]
        if "symmetric" in repr(fit):
            # With its columns in another order, the table is no longer symmetric.
            order = np.random.default_rng(0).permutation(len(train))
            fit, at = jaxsvt.complete(train[:, order]), (rows, np.argsort(order)[cols])
            errors = (f"{e:#.4g}" for e in (rms(fit.predict(*at) - truth), fit.error))
            yield [f"{name}, shuffled", *errors, coverage(fit, *at, truth), "", ""]


def pooled_coverage(full: np.ndarray, entries: int = 3000) -> str:
    """Over as many masks as hide about this many entries. One mask of a small table is luck."""
    inside = []
    for seed in range(int(np.ceil(entries / (0.2 * full.size)))):
        hidden = np.random.default_rng(seed).random(full.shape) < 0.2
        fit = jaxsvt.complete(np.where(hidden, np.nan, full))
        inside.append(np.abs(fit.filled - full)[hidden] <= 1.645 * fit.std(*np.nonzero(hidden)))
    return f"{np.concatenate(inside).mean():.1%}"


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
        others = KNNImputer(), IterativeImputer(random_state=0)
        found = [fit.filled / scale, *(peer.fit_transform(train / scale) for peer in others)]
        errors = (f"{rms((filled - full / scale)[rows, cols]):.3f}" for filled in found)
        yield [name, *errors, pooled_coverage(full)]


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
    with_data = ["shaped", "shaped-peers", "real", "real-peers", "ratings", "dirty"]
    parts = [*with_data, "tables", "noiseless"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder that holds real_cases.py")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if set(with_data) & set(options.only):
        if not options.data:
            parser.error("the real cases need --data")
        sys.path.insert(0, options.data)
        cases = importlib.import_module("real_cases")
    if "shaped" in options.only:
        header = [
            "Case",
            "RMSE",
            "Transposed",
            "Its own estimate",
            "In the 90% interval",
            "Seconds",
        ]
        table("Runs, blocks and tails", header, shaped(cases))
    if "real" in options.only:
        errors = ["RMSE", "Its own estimate", "In the 90% interval"]
        header = ["Case", *errors, "Seconds", "Compilation"]
        table("Real data", header, real(cases))
    header = ["Case", "Tool", "RMSE", "Its best setting", "Ours, against it"]
    if "shaped-peers" in options.only:
        table("Runs, blocks and tails, beside other tools", header, shaped_peers(cases))
    if "real-peers" in options.only:
        table("Scattered gaps, beside other tools", header, real_peers(cases))
    if "ratings" in options.only:
        table("MovieLens", ["Tool", "RMSE", "Its best setting", "Seconds"], ratings(cases))
    if "tables" in options.only:
        header = ["Table", "complete", "KNNImputer", "IterativeImputer", "In the 90% interval"]
        table("scikit-learn's tables, 20% hidden: RMSE in standard deviations", header, tables())
    if "dirty" in options.only:
        header = ["Table", "One −999", "−999 in 5% of a column", "0.3% times ten", "3% moved"]
        table("Dirty data", header, dirty(cases))
    if "noiseless" in options.only:
        header = ["Entries per degree of freedom", "Median error", "Below 1e-4"]
        table("Noiseless 300 x 300, rank 5, spread over a factor of 100", header, noiseless())


if __name__ == "__main__":
    main()
