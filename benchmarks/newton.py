"""Thresholding by products alone beside the SVD: error, steps and speed.

python -m benchmarks.newton
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvt
from benchmarks.common import table, timed
from jaxsvt._threshold.newton import newton


def _exact(y: np.ndarray, tau: float) -> np.ndarray:
    u, s, vt = np.linalg.svd(y.astype(np.float64), full_matrices=False)
    return u * np.maximum(s - tau, 0)[..., None, :] @ vt


def _error(found: Any, expected: np.ndarray) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def _by_svd(y: Any, tau: float) -> Any:
    return jaxsvt.soft_threshold(y, tau, method="svd")


def paper_rows(n: int = 500) -> Iterator[list[Any]]:
    """The three kinds of matrix of Cai and Osher, with their step counts."""
    normal = np.random.default_rng(0).standard_normal
    rank = 9 * n // 10
    kinds = [
        (f"{n} x {n}", normal((n, n)), n**0.5 / 2, "7 / 9"),
        (f"{2 * n} x {n}", normal((2 * n, n)), (2 * n) ** 0.5 / 2, "5 / 9"),
        (f"{n} x {n}, rank {rank}", normal((n, rank)) @ normal((rank, n)), n / 2, "7 / 9"),
    ]
    by_svd, by_products = jax.jit(_by_svd), jax.jit(newton)
    for name, matrix, tau, published in kinds:
        y = jnp.asarray(matrix)
        svd, ours = (timed(lambda f=f, a=(y, tau): f(*a)) for f in (by_svd, by_products))
        steps = f"{ours.result.polar_steps} / {ours.result.sign_steps}"
        error = _error(ours.result.matrix, _exact(matrix, tau))
        yield [name, error, steps, published, svd.seconds, ours.seconds, svd.seconds / ours.seconds]


def batch_rows() -> Iterator[list[Any]]:
    for count, n in ((8192, 2), (8192, 3), (4096, 4), (1024, 8), (1024, 16), (512, 32), (128, 64)):
        matrices = np.random.default_rng(0).standard_normal((count, n, n), np.float32)
        y, tau = jnp.asarray(matrices), n**0.5 / 2
        expected, runs = _exact(matrices, tau), []
        for method in ("svd", "newton"):
            fn = jax.jit(lambda y, tau, m=method: jaxsvt.soft_threshold(y, tau, method=m))
            runs.append(timed(lambda f=fn, a=(y, tau): f(*a), repeats=5))
        errors = [_error(run.result, expected) for run in runs]
        times = [1e6 * run.seconds / count for run in runs]
        yield [f"{count} of {n} x {n}", *errors, *times, times[0] / times[1]]


def main() -> None:
    with jax.enable_x64(True):
        table(
            "One matrix (float64). Our steps take two products each; the paper's take an inverse.",
            [
                "matrix",
                "error",
                "polar / sign steps",
                "published",
                "SVD, s",
                "Newton, s",
                "speed-up",
            ],
            paper_rows(),
        )
    table(
        "Batches of small matrices (float32), per matrix",
        ["batch", "SVD error", "Newton error", "SVD, µs", "Newton, µs", "speed-up"],
        batch_rows(),
    )


if __name__ == "__main__":
    main()
