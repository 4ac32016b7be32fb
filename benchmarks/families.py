"""What each family of models adds to `complete`: the error without it, over the error with all.

    python -m benchmarks.families [--data DIR] [--tables 120] [--cells 3e4]

DIR holds `real_cases.py`. A fit that several runs share is made once.
"""

import argparse
import hashlib
import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

import jaxsvt
from benchmarks.common import table
from benchmarks.generated import draw
from jaxsvt._fit.learners import catalogue
from jaxsvt._fit.selection import validation

NAMES = [*catalogue.FAMILIES, "logarithms"]
COSTLY = catalogue.Covariance, catalogue.Factors, catalogue.Curves, catalogue.Series
Split = tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]


def _remembered(fit: Any, kept: dict[Any, Any]) -> Any:
    def remembering(learner: Any, held: np.ndarray) -> Any:
        first = vars(learner).setdefault("first_fold", held)
        options = [getattr(learner, name, None) for name in ("link", "scaled", "free")]
        digest = hashlib.sha1(learner.data.values.tobytes() + held.tobytes()).digest()
        key = learner.family, *options, learner.task.pilot, digest
        if key not in kept:
            if first is not held and not vars(learner).get("fitted"):
                fit(learner, first)  # It tunes itself there.
            kept[key], vars(learner)["fitted"] = fit(learner, held), True
        return kept[key]

    return remembering


def ratios(split: Split) -> np.ndarray:
    """For each of `NAMES`."""
    train, (rows, cols, truth) = split

    def error() -> float:
        return float(
            np.linalg.norm(jaxsvt.complete(train, screen=False).predict(rows, cols) - truth)
        )

    def without(name: str) -> Any:
        if name == "logarithms":
            return mock.patch.object(validation, "on_log_scale", lambda layout: None)
        return mock.patch.dict(catalogue.FAMILIES, {name: lambda task: []})

    with ExitStack() as stack:
        kept: dict[Any, Any] = {}
        for family in COSTLY:
            stack.enter_context(mock.patch.object(family, "fit", _remembered(family.fit, kept)))
        whole, found = error(), []
        for name in NAMES:
            with without(name):
                found.append(error() / whole)
    return np.array(found)


def rows_of(name: str, splits: Iterator[Split], worst: bool = False) -> Iterator[list[Any]]:
    found = np.array([ratios(split) for split in splits])
    yield [name, *(f"{ratio:.3f}" for ratio in np.exp(np.log(found).mean(axis=0)))]
    if worst:
        yield ["The table that needs it most", *(f"{ratio:.2f}" for ratio in found.max(axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder that holds real_cases.py")
    parser.add_argument("--tables", type=int, default=120)
    parser.add_argument("--cells", type=float, default=3e4, help="the most in a generated table")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    def rows() -> Iterator[list[Any]]:
        if options.tables:
            cases = (draw(seed, options.cells) for seed in range(options.tables))
            splits = ((c.given, (*np.nonzero(c.gaps), c.full[c.gaps])) for c in cases)
            yield from rows_of(f"{options.tables} generated tables", splits, worst=True)
        if options.data:
            sys.path.insert(0, options.data)
            real = importlib.import_module("real_cases")
            for name in *real.SHAPED, *real.CASES:
                yield from rows_of(name, iter([real.load(name)]))

    table("The error without a family, over that with all", ["Case", *NAMES], rows())


if __name__ == "__main__":
    main()
