"""The first call in a fresh process: without a cache on disk, with one, and at an earlier commit.

python -m benchmarks.first_call [--against COMMIT]
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time

import jax
import numpy as np

import jaxsvt

CASES = {
    "solve, 60 x 40": ((60, 40, 3), lambda x: layer(x, 1.0)),
    "solve, 300 x 200": ((300, 200, 5), lambda x: layer(x, 3.0)),
    "jit(grad(solve)), 60 x 40": ((60, 40, 3), jax.jit(jax.grad(lambda x: layer(x, 1.0).sum()))),
    "jit(solve), 60 x 40": ((60, 40, 3), jax.jit(lambda x: layer(x, 1.0))),
    "jit(grad(solve)), 300 x 200": (
        (300, 200, 5),
        jax.jit(jax.grad(lambda x: layer(x, 3.0).sum())),
    ),
    "complete, 1000 x 1000": ((1000, 1000, 10), lambda x: jaxsvt.complete(x).filled),
}


def layer(values, mu):
    return jaxsvt.solve(jaxsvt.masked(values), mu).x.dense()


def noisy(m, n, rank):
    rng = np.random.default_rng(0)
    full = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) + rng.normal(0, 0.1, (m, n))
    return np.where(rng.random(full.shape) < 0.5, full, np.nan)


def seconds(fn, values):
    start = time.perf_counter()
    jax.block_until_ready(fn(values))
    return time.perf_counter() - start


def here(name):
    """The first call, a warm one, and the first on a nearby shape."""
    (m, n, rank), fn = CASES[name]
    values = noisy(m, n, rank)
    first, warm = seconds(fn, values), min(seconds(fn, values) for _ in range(2))
    return first, warm, seconds(fn, noisy(m - 7, n - 4, rank)) if "complete" in name else np.nan


def fresh(name, package, cache=None):
    settings = dict(PYTHONPATH=package, JAX_ENABLE_COMPILATION_CACHE=str(cache is not None))
    if cache:
        settings |= dict(JAX_COMPILATION_CACHE_DIR=cache)
        settings |= dict(JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    command = [sys.executable, "-P", __file__, "--case", name]
    return [*map(float, subprocess.check_output(command, env=os.environ | settings).split())]


def rows(commit, folder):
    if commit:
        archive = subprocess.check_output(["git", "archive", commit, "jaxsvt"])
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")
    for name in CASES:
        first, warm, nearby = fresh(name, os.getcwd())
        cached = [fresh(name, os.getcwd(), f"{folder}/cache")[0] for _ in range(2)][1]
        then = fresh(name, folder)[:2] if commit else (np.nan, np.nan)
        yield name, first, cached, warm, nearby / warm, *then


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--case", choices=CASES, help="time one case in this process")
    args = parser.parse_args()
    if args.case:
        return print(*here(args.case))
    from benchmarks.common import table  # A child process sees only the package under test.

    header = ["call", "first", "from disk", "warm", "nearby / warm", "first then", "warm then"]
    with tempfile.TemporaryDirectory() as folder:
        table("Seconds", header, rows(args.against, folder))


if __name__ == "__main__":
    main()
