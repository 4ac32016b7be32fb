"""Time each kind of call on JAX's default backend, beside one thresholding by a one-liner.

    python -m benchmarks.device [--size ROWS COLUMNS] [--batch COUNT] [NAME ...]

It needs only jaxsvt's own dependencies. Every call has its default settings. The one-liners are
`jnp.linalg.svd`, and `eigh` of the Gram matrix, on an input of the same shape. For the operator
they do the same job. For a solver they are the cost of one step of a hand-written loop.
"""

import argparse
import functools
from typing import Any

import jax
import numpy as np

from benchmarks.common import table, timed
from benchmarks.thresholding import by_gram, one_liner
from benchmarks.workloads import Workload, describe_backend, with_gradient, workloads


def measure(workload: Workload) -> list[Any]:
    data = workload.data
    left = jax.device_put(data.left)
    value = timed(functools.partial(jax.jit(workload.run), left))
    gradient = timed(functools.partial(with_gradient(workload, data.noise), left))
    y = jax.device_put(data.noisy(data.left))
    with jax.default_matmul_precision("highest"):  # As jaxsvt's own products are.
        peers = [timed(functools.partial(jax.jit(f), y, data.mu)) for f in (one_liner, by_gram)]
    return [
        workload.name + ("" if np.all(value.result[1]) else " (not converged)"),
        " x ".join(map(str, y.shape)),
        value.seconds + value.compilation,
        *(f"{1e3 * run.seconds:.2f}" for run in (value, gradient, *peers)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", nargs=2, type=int, default=(600, 400))
    parser.add_argument("--batch", type=int, default=256, help="problems of 32 x 32")
    parser.add_argument("names", nargs="*", help="time only the calls that start with these")
    args = parser.parse_args()
    every = workloads(tuple(args.size), (args.batch, 32, 32))
    chosen = [each for each in every if each.name.startswith(tuple(args.names) or "")]
    header = ["call", "shape", "first call, s", "ms", "with gradient, ms", "SVD, ms", "eigh, ms"]
    table(describe_backend(), header, map(measure, chosen))


if __name__ == "__main__":
    main()
