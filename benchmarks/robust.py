"""`rpca` beside the `pyrpca` package, in float64 and at the same error.

    python -m benchmarks.robust

`pyrpca` runs as it comes. We take the loosest `tol` at which our error is no larger than its.
"""

import jax
import numpy as np
from pyrpca import rpca_pcp_ialm

import jaxsvt
from benchmarks.common import once, table, timed


def square(n, share, rng):
    """Table 1 of Candès, Li, Ma and Wright: rank `0.05 n`, and a share of entries off by ±1."""
    low = rng.normal(size=(n, n // 20)) @ rng.normal(size=(n // 20, n)) / n
    wrong = rng.permutation(n * n).reshape(n, n) < share * n * n
    return low, wrong * rng.choice([-1.0, 1.0], (n, n))


def video(rng, shape=(125, 200), frames=200):
    """A scene under three lights that flicker, and a dark disc that crosses it."""
    y, x = np.indices(shape).reshape(2, -1, 1)
    low = rng.random((len(x), 3)) @ (1 + 0.2 * rng.normal(size=(3, frames))) / 3
    t = np.linspace(0, 1, frames)
    disc = np.hypot(x - shape[1] * t, y - shape[0] * (0.5 + 0.3 * np.sin(9 * t))) < 12
    return low, disc * (0.05 - low)


def compare(name, low, wrong):
    def error(x):
        return np.linalg.norm(x - low) / np.linalg.norm(low)

    def ours():
        return jaxsvt.rpca(jaxsvt.masked(data), tol=tol)

    data, lam = low + wrong, max(low.shape) ** -0.5
    (theirs, _), seconds = once(lambda: rpca_pcp_ialm(data, lam, verbose=False))
    first = None
    for tol in 10 ** -np.arange(4, 10, 0.5):  # noqa: B007
        found, took = once(ours)
        first = first or took
        if error(found.x.dense()) <= error(theirs):
            break
    warm = timed(ours, 1).seconds
    exact = bool(((found.outliers != 0) == (wrong != 0)).all())
    mine = warm, first, error(found.x.dense()), int(found.steps), int(found.x.rank), exact
    return name, *mine, seconds, error(theirs), seconds / warm


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    cases = {f"{n} x {n}, {s:.0%}": square(n, s, rng) for n in (500, 1000) for s in (0.05, 0.1)}
    cases["25,000 x 200"] = video(rng)
    ours = ["ours, s", "first call", "error", "steps", "rank", "outliers exact"]
    header = ["matrix", *ours, "pyrpca, s", "error", "ratio"]
    table("Robust PCA", header, (compare(name, *parts) for name, parts in cases.items()))


if __name__ == "__main__":
    main()
