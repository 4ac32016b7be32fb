"""`complete` on generated tables: against the plain answers, its own error, and slight changes.

    python -m benchmarks.sweep [--tables 100] [--first 0] [--cells 1e6] [--jumps 20] [--odd]

`generated.py` draws the tables. It needs scikit-learn.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import jaxsvt
from benchmarks.generated import Case, draw, draw_odd, plain_errors

# With fewer gaps, which answer is best, and by how much, is mostly luck.
FEW_GAPS = 100
SHORT = 0.8


class Result(NamedTuple):
    against_plain: float  # The error, over that of the best plain answer.
    stated: float  # `.error`, over the true one.
    inside: float  # The share of the gaps in their 90% interval.
    gaps: int
    columns: int  # Those with enough gaps to show whether their intervals hold.
    short: int  # Those of them whose 90% intervals hold under `SHORT`.


def measure(case: Case) -> Result:
    fit, at = jaxsvt.complete(case.given), np.nonzero(case.gaps)
    error = case.error(fit.filled)
    inside = np.abs(fit.filled - case.full)[at] <= 1.645 * fit.std(*at)
    counts, held = np.bincount(at[1]), np.bincount(at[1], inside)
    enough = counts >= FEW_GAPS
    columns = int(enough.sum()), int(np.sum(enough & (held < SHORT * counts)))
    ratios = error / min(plain_errors(case)), fit.error / error
    return Result(*ratios, inside.mean(), len(inside), *columns)


def jumps(case: Case) -> tuple[float, float]:
    """The factors by which the error in the same gaps moves, with 5% fewer rows or entries."""
    filled, kept = jaxsvt.complete(case.given).filled, np.s_[: round(0.95 * len(case.full))]
    short = Case(case.name, case.full[kept], case.gaps[kept])
    thin = np.where(np.random.default_rng(0).random(case.full.shape) < 0.05, np.nan, case.given)
    by_size = short.error(jaxsvt.complete(short.given).filled) / short.error(filled[kept])
    return by_size, case.error(jaxsvt.complete(thin).filled) / case.error(filled)


def summary(results: list[Result]) -> Iterator[list[Any]]:
    for name, low, high in ("Under 100", 0, FEW_GAPS), ("100 or more", FEW_GAPS, np.inf):
        if some := [result for result in results if low <= result.gaps < high]:
            ratio, stated, inside, _, columns, short = np.transpose(some)
            within = f"{np.mean((stated > 0.5) & (stated < 2)):.0%}"
            mean, over = np.exp(np.log(ratio).mean()), np.sum(ratio > 1.15)
            held = f"{inside.mean():.1%}", f"{short.sum():.0f} of {columns.sum():.0f}"
            yield [name, len(some), mean, ratio.max(), over, within, *held]


def main() -> None:
    from benchmarks.common import table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--cells", type=float, default=1e6, help="the most in a table")
    parser.add_argument("--jumps", type=int, default=20, help="tables to change slightly")
    parser.add_argument("--odd", action="store_true", help="put the gaps in one odd column")
    options, results = parser.parse_args(), []
    warnings.simplefilter("ignore")
    seeds = range(options.first, options.first + options.tables)

    make = draw_odd if options.odd else partial(draw, most_cells=options.cells)

    def each() -> Iterator[list[Any]]:
        for seed in seeds:
            results.append(measure(case := make(seed)))
            yield [seed, case.name, *results[-1]]

    def changed() -> Iterator[list[Any]]:
        cases = (case for seed in seeds if (case := make(seed)).gaps.sum() >= FEW_GAPS)
        for _, case in zip(range(options.jumps), cases, strict=False):
            yield [case.name, *jumps(case)]

    header = ["Over the best plain answer", "Stated over true", "In the 90% interval", "Gaps"]
    short = f"Columns under {SHORT:.0%}"
    table("Each table", ["Seed", "Table", *header, "Columns", short], each())
    header = ["Geometric mean", "Worst", "Over 1.15", "Stated within 2x", "In the 90% interval"]
    table(
        "Error over the best plain answer's", ["Gaps", "Tables", *header, short], summary(results)
    )
    table("Error after a change, over before", ["Table", "5% shorter", "5% thinner"], changed())


if __name__ == "__main__":
    main()
