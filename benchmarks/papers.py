"""The four papers' tables, beside the published figures.

Name tables to run only those. `--long` adds the rows that take minutes each.
"""

import argparse
import functools
import itertools
from pathlib import Path

import jax
import numpy as np

import jaxsvt
from benchmarks import newton
from benchmarks.common import freedom, instance, once, table

# (n, rank, entries per degree of freedom, steps)
SVT_ROWS = [
    *[(1000, 10, 6, 117), (1000, 50, 4, 114), (1000, 100, 3, 129)],
    *[(5000, 10, 6, 123), (5000, 50, 5, 108), (5000, 100, 4, 123)],
    *[(10_000, 10, 6, 123), (10_000, 50, 5, 110), (10_000, 100, 4, 127)],
    *[(20_000, 10, 6, 124), (20_000, 50, 5, 111), (30_000, 10, 6, 125)],
]
# n: (rank, observed share, steps)
ASVT_ROWS = {
    500: [(10, 0.15, 75), (50, 0.4, 64), (100, 0.5, 138)],
    1000: [(10, 0.15, 38), (50, 0.4, 29), (100, 0.5, 37)],
    1500: [(10, 0.15, 23), (50, 0.4, 22), (100, 0.5, 26)],
    2000: [(10, 0.1, 49), (50, 0.3, 27), (100, 0.4, 28)],
    2500: [(10, 0.1, 38), (50, 0.25, 33), (100, 0.3, 37)],
    3000: [(10, 0.05, 29), (50, 0.25, 29), (100, 0.3, 32)],
}


def svt_instance(n, rank, oversampling, **options):
    return instance(n, rank, oversampling * freedom(n, rank), **options)


def papers_svt(data, problem, tau=5.0, delta=1.2, **options):
    return jaxsvt.svt(problem, tau=tau * data.shape[0], delta=delta / data.fraction, **options)


def error(data, result):
    return data.error(*result.x.factors())


def ending(solution):
    name = jaxsvt.Status(int(solution.status)).name
    return int(solution.steps) if solution.converged else f"{solution.steps} ({name})"


def svt1(args):
    def rows():
        for n, rank, oversampling, steps in SVT_ROWS if args.long else SVT_ROWS[:3]:
            forms = ("masked", "entries") if n == 1000 else ("problem",)
            for seed, form in itertools.product((0, 1) if n == 30_000 else (0,), forms):
                data = svt_instance(n, rank, oversampling, seed=seed)
                problem = getattr(data, form)()
                found, seconds = once(functools.partial(papers_svt, data, problem, max_steps=250))
                kind = type(problem).__name__.lower()
                yield n, rank, kind, steps, ending(found), error(data, found), seconds

    header = ["n", "rank", "form", "published", "steps", "error", "seconds, compiling too"]
    table("SVT, Table 1", header, rows())


def svt2(args):
    data = svt_instance(1000, 10, 6)
    problem, published = data.problem(), {0.8: (117, 146, 177, 207), 1.2: (77, 97, 117, 136)}
    rows = (
        (f"{delta}/p", f"{tau}n", steps, ending(papers_svt(data, problem, tau, delta)))
        for delta, counts in published.items()
        for tau, steps in zip((3, 4, 5, 6), counts, strict=True)
    )
    table("SVT, Table 2", ["delta", "tau", "published", "steps"], rows)


def svt3(args):
    published = {
        0.01: [(51, 0.0078), (48, 0.0095), (50, 0.0113)],
        0.1: [(19, 0.072), (17, 0.089), (17, 0.101)],
        1.0: [(3, 0.52), (3, 0.63), (3, 0.69)],
    }

    def rows():
        for ratio, figures in published.items():
            for row, (steps, expected) in zip(SVT_ROWS, figures, strict=False):
                data = svt_instance(*row[:3], noise=ratio)
                found = papers_svt(data, data.problem(), noise=ratio * row[1] ** 0.5)
                yield ratio, row[1], steps, ending(found), expected, error(data, found)

    table("SVT, Table 3", ["noise", "rank", "published", "steps", "published", "error"], rows())


def svt4(args):
    data, sigma = svt_instance(1000, 10, 6, noise=0.1), 0.1 * 10**0.5
    count, problem = len(data.values), data.problem()
    radius = sigma * (count + 2 * (2 * count) ** 0.5) ** 0.5
    size = np.linalg.norm(data.left @ data.right.T)
    published = [(0.25, 126, 1.11, 10), (0.2, 158, 1.06, 15), (0.15, 192, 1.04, 26)]
    published += [(0.1, 232, 1.04, 39), (0.05, 257, 1.03, 45)]

    def rows():
        options = dict(tau=5000.0, delta=1.2 / data.fraction, max_rank=90)
        state, step = jaxsvt.cone_init(problem, jaxsvt.Ball(radius), **options), 0
        for tol, steps, expected, rank in published:
            while state.residual * state.scales.size > (1 + tol) * radius and step < 1000:
                state, step = jaxsvt.cone_step(state, problem), step + 1
            found = error(data, state) * size / (1000 * sigma)
            yield tol, steps, step, expected, found, rank, int(state.x.rank)

    header = ["tol", "published", "steps", "published", "‖X − M‖/(nσ)", "published", "rank"]
    table("SVT, Table 4", header, rows())


def svt5(args):
    if args.cities is None:
        print("\nSVT, Table 5 needs --cities, the file usca312_dist.txt of John Burkardt's CITIES.")
        return
    truth = np.array(
        " ".join(x for x in args.cities.read_text().splitlines() if not x.startswith("#")).split(),
        float,
    ).reshape(312, 312)
    seen = np.random.default_rng(0).permutation(truth.size).reshape(truth.shape) < 0.3 * truth.size
    problem = jaxsvt.masked(truth, seen)
    published = {
        "Equal": (jaxsvt.Equal(), (0.4170, 0.1980, 0.1252)),
        "Box": (jaxsvt.Box(0.01 * truth), (0.4234, 0.1998, 0.1270)),
    }

    def rows():
        for name, (constraint, figures) in published.items():
            state, last = jaxsvt.cone_init(problem, constraint, tau=1e7, delta=2.0), {}
            while state.x.rank <= 3:
                last[int(state.x.rank)] = state.x
                state = jaxsvt.cone_step(state, problem)
            for rank, expected in enumerate(figures, 1):
                found = np.linalg.norm(last[rank].dense() - truth) / np.linalg.norm(truth)
                yield name, rank, f"{expected:.4f}", f"{found:.4f}"

    table("SVT, Table 5", ["constraint", "rank", "published", "error"], rows())


def fpca(args):
    def rows():
        data = instance(1000, 50, 200_000)
        found, seconds = once(lambda: jaxsvt.fpca(data.problem(), jax.random.key(0)))
        yield "1000 x 1000, rank 50, 20%", f"error {error(data, found):.1e}", ending(found), seconds
        trials = [instance(40, 8, 800, seed) for seed in range(50)]
        run = jax.jit(jax.vmap(lambda v, key: jaxsvt.fpca(jaxsvt.masked(v), key)))
        values = np.stack([trial.with_gaps() for trial in trials])
        found, seconds = once(lambda: run(values, jax.random.split(jax.random.key(0), 50)))
        wins = sum(t.error(*f) < 1e-3 for t, *f in zip(trials, *found.x.factors(), strict=True))
        yield "40 x 40, rank 8, 800 entries", f"{wins} of 50", np.median(found.steps), seconds

    table("FPCA", ["case", "result", "steps", "seconds, compiling too"], rows())


def bregman(args):
    def rows():
        for n, rank, count in ((40, 2, 800), (100, 5, 5000), (1000, 10, 120_000)):
            with jax.enable_x64(True):
                data = instance(n, rank, count, dtype=np.float64)
                found = jaxsvt.bregman(data.problem())
                yield n, rank, count, int(found.state.rounds), ending(found), error(data, found)

    table("Bregman, float64", ["n", "rank", "entries", "rounds", "steps", "error"], rows())


def asvt(args):
    def rows():
        for n in ASVT_ROWS if args.long else (500, 1000):
            for rank, share, steps in ASVT_ROWS[n]:
                data = instance(n, rank, share * n * n)
                problem = data.problem()
                found, taken = jaxsvt.asvt(problem, max_steps=1), 1
                while error(data, found) >= 1e-3 and taken < 2 * steps:
                    found, taken = jaxsvt.asvt(problem, max_steps=1, init=found), taken + 1
                yield n, rank, share, steps, taken

    table("ASVT, Table I: steps to 1e-3", ["n", "rank", "observed", "published", "steps"], rows())


def alm(args):
    def rows():
        for n in range(500, 3001 if args.long else 1001, 500):
            data = instance(n, n // 20, 0.39 * n * n)
            problem = data.problem()
            runs = [dict(mu=5 / n), {}] + ([dict(mu=5 / n, method="newton")] if n == 500 else [])
            found = [jaxsvt.alm(problem, tol=1e-4, **options) for options in runs]
            yield n, n // 20, *(f"{ending(s)}, {error(data, s):.1e}" for s in found)

    header = ["n", "rank", "mu = 5/n", "default mu", "mu = 5/n, by Newton"]
    table("ALM, Table 3 (published: 43 steps): steps and error at tol 1e-4", header, rows())


def main():
    tables = {f.__name__: f for f in (svt1, svt2, svt3, svt4, svt5, fpca, bregman, asvt, alm)}
    tables["newton"] = lambda args: newton.main()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="table", help=", ".join(tables))
    parser.add_argument("--long", action="store_true")
    parser.add_argument("--cities", type=Path, help="usca312_dist.txt, for the SVT paper's Table 5")
    args = parser.parse_args()
    if unknown := set(args.names) - set(tables):
        parser.error(f"unknown table: {', '.join(unknown)}")
    for name in args.names or tables:
        tables[name](args)


if __name__ == "__main__":
    main()
