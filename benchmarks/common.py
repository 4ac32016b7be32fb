"""Random instances, timing and tables for all benchmarks."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxsvt

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Instance(NamedTuple):
    """Entries of `left @ right.T`, sorted by row."""

    left: np.ndarray
    right: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def fraction(self) -> float:
        return len(self.values) / (len(self.left) * len(self.right))

    def with_gaps(self) -> np.ndarray:
        table = np.full(self.shape, np.nan, self.values.dtype)
        table[self.rows, self.cols] = self.values
        return table

    def entries(self) -> jaxsvt.Problem:
        return jaxsvt.entries(self.rows, self.cols, self.values, self.shape)

    def masked(self) -> jaxsvt.Problem:
        return jaxsvt.masked(self.with_gaps())

    def problem(self) -> jaxsvt.Problem:
        """The faster of the two forms at this density."""
        return self.masked() if self.fraction > 0.1 else self.entries()

    def error(self, left: Any, right: Any) -> float:
        """`‖left @ right.T - M‖ / ‖M‖` over the whole matrix, without forming it."""
        a = np.hstack([np.asarray(left, float), -self.left])
        b = np.linalg.qr(np.hstack([np.asarray(right, float), self.right]), mode="r")
        size = np.sum((self.left.T @ self.left) * (self.right.T @ self.right)) ** 0.5
        return float(np.linalg.norm(a @ b.T) / size)


def freedom(n: int, rank: int) -> int:
    """The degrees of freedom of an n x n matrix of this rank."""
    return rank * (2 * n - rank)


def instance(
    n: int, rank: int, count: float, seed: int = 0, dtype: Any = np.float32, noise: float = 0.0
) -> Instance:
    """The papers' test matrix: Gaussian factors, and `count` entries drawn uniformly.

    `noise` is the deviation of added noise as a share of the entries' own.
    """
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((2, n, rank))
    rows, cols = np.divmod(np.sort(rng.choice(n * n, round(count), replace=False)), n)
    parts = zip(*(np.array_split(i, 1 + len(i) * rank // 2**20) for i in (rows, cols)), strict=True)
    values = np.concatenate([np.einsum("ek,ek->e", left[i], right[j]) for i, j in parts])
    if noise:
        values += noise * rank**0.5 * rng.standard_normal(len(values))
    return Instance(left, right, rows.astype(np.int32), cols.astype(np.int32), values.astype(dtype))


def once(fn: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return result, time.perf_counter() - start


class Timing(NamedTuple):
    result: Any
    seconds: float  # The best of the repeats.
    compilation: float  # What the first call took beyond that.


def timed(fn: Callable[[], Any], repeats: int = 3) -> Timing:
    result, first = once(fn)
    best = min(once(fn)[1] for _ in range(repeats))
    return Timing(result, best, max(first - best, 0.0))


def on_best_threads(fn: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """A peer's result and its least seconds, with one BLAS thread or with one for each core."""
    runs = []
    for threads in {1, CORES}:
        with threadpool_limits(threads, "blas"):
            runs += [once(fn) for _ in range(repeats)]
    return min(runs, key=lambda run: run[1])


def apart(fn: Callable[..., Any], *args: Any) -> Any:
    """Call `fn` in a new process, which has compiled nothing and has its own peak of memory."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(fn, args)


def peak_memory() -> float:
    """This process's peak resident memory in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 * (1 if sys.platform == "darwin" else 1024)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""

    def line(cells: Sequence[Any]) -> None:
        texts = (f"{c:.3g}" if isinstance(c, float | np.floating) else str(c) for c in cells)
        print("|", " | ".join(texts), "|", flush=True)

    print(f"\n{title}\n")
    line(header)
    print("|" + "---|" * len(header))
    for row in rows:
        line(row)
