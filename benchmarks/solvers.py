"""The solvers beside `matrix-completion`, on a billion unknowns, and on their first call."""

import argparse
import functools

import jax
import numpy as np

import jaxsvt
from benchmarks.common import (
    apart,
    freedom,
    instance,
    on_best_threads,
    once,
    peak_memory,
    table,
    timed,
)

SOLVERS = {
    "solve": lambda problem, scale=1.0: jaxsvt.solve(problem, 0.01 * scale),
    "fpc": lambda problem, scale=1.0: jaxsvt.fpc(problem, 0.01 * scale),
    "svt": lambda problem, scale=1.0: jaxsvt.svt(problem),
    "bregman": lambda problem, scale=1.0: jaxsvt.bregman(problem),
    "alm": lambda problem, scale=1.0: jaxsvt.alm(problem),
    "asvt": lambda problem, scale=1.0: jaxsvt.asvt(problem),
    "fpca": lambda problem, scale=1.0: jaxsvt.fpca(problem, jax.random.key(0)),
}


def standard(n=1000, **options):
    return instance(n, 10, 6 * freedom(n, 10), **options)


def _papers(data):
    return dict(tau=5000.0, delta=1.2 / data.fraction)


def _ours(name):
    data = standard()
    solver = SOLVERS.get(name) or functools.partial(jaxsvt.svt, **_papers(data))
    run = timed(lambda: solver(data.entries()), repeats=5)
    return name, run.seconds, run.seconds + run.compilation, data.error(*run.result.x.factors())


def peers(args):
    """All in float32. `matrix-completion` stops at the residual at which the paper's `svt` does."""
    from matrix_completion import svt_solve

    data = standard()
    values, identity = data.with_gaps(), np.eye(1000)
    given = np.nan_to_num(values), np.float32(values == values)

    def rows():
        # Its other algorithm, "randomized", is slower here and stops short of this accuracy.
        peer = functools.partial(svt_solve, *given, **_papers(data), epsilon=1e-4)
        filled, seconds = on_best_threads(peer, repeats=2)
        yield "matrix-completion, ARPACK", seconds, "", data.error(filled, identity)
        # `fpca` takes thousands of steps: see `benchmarks.papers`.
        for name in "svt, the paper's tau and delta", *(n for n in SOLVERS if n != "fpca"):
            yield apart(_ours, name)

    header = ["solver", "seconds", "first call", "error"]
    table("1000 x 1000, rank 10, 119,400 entries, packing included", header, rows())


def scale(args):
    data = standard()

    def error(name, factor):
        problem = data._replace(values=np.float32(factor) * data.values).entries()
        left, right = SOLVERS[name](problem, factor).x.factors()
        return data.error(left / factor, right)

    rows = ((name, *(error(name, f) for f in (1e-8, 1.0, 1e8))) for name in ("svt", "fpc", "solve"))
    table("The error with the data scaled", ["solver", "1e-8", "1", "1e8"], rows)


def _billion(name):
    rows = []
    for seed in range(5):
        data = standard(30_000, seed=seed)
        found, seconds = once(lambda data=data: SOLVERS[name](data.entries(), 0.1))
        status, error = jaxsvt.Status(int(found.status)).name, data.error(*found.x.factors())
        rows.append((name, seed, status, int(found.steps), error, seconds, peak_memory()))
    return rows


def billion(args):
    header = ["solver", "seed", "status", "steps", "error", "seconds", "peak GB so far"]
    rows = (row for name in ("svt", "solve") for row in apart(_billion, name))
    table("30,000 x 30,000, rank 10, 3.6M entries; seed 0 includes compiling", header, rows)


def _first_call(name, form, traced):
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiled.append(event) if "backend_compile" in event else None
    )
    problem = getattr(instance(200, 3, 16_000), form)()
    solver = jax.jit(SOLVERS[name]) if traced else SOLVERS[name]
    other = problem.with_b(2 * problem.b)
    first = once(lambda: solver(problem))[1]
    compiled.clear()
    second = once(lambda: solver(other))[1]
    return f"{first - second:.1f}" + (" and compiles again" if compiled else "")


def compiling(args):
    ways = [("masked", False), ("entries", False), ("masked", True)]
    rows = ((name, *(apart(_first_call, name, *way) for way in ways)) for name in SOLVERS)
    header = ["solver", "masked", "entries", "masked, under jit"]
    table("Seconds to compile in a new process, 200 x 200", header, rows)


def main():
    parts = {f.__name__: f for f in (peers, scale, billion, compiling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name](args)


if __name__ == "__main__":
    main()
