"""The main kernels beside this machine's matrix-product rate and memory bandwidth, in float32.

    python -m benchmarks.kernels

Traffic counts the arrays that a kernel must read and write once. The sparse kernels also fetch one
row of a factor for each entry, from cache: that is "gathered". With `JAXSVT_NATIVE=0` in the
environment, this times the twins in pure JAX.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.common import freedom, instance, table, timed
from jaxsvt._base.arithmetic import matmul
from jaxsvt._base.lapack import thresholded
from jaxsvt._base.lowrank import Product

CALLS = 8


def seconds(fn: Callable[..., Any], *args: Any) -> float:
    """The time of one call inside a compiled loop, where a solver's buffers are reused."""

    @jax.jit
    def repeat(*args: Any) -> Any:
        def call(i: Any, _: Any) -> Any:
            # A factor that follows the counter keeps the call from being lifted out of the loop.
            return fn(*args, (1 + i).astype(np.float32))

        return lax.fori_loop(0, CALLS, call, jax.tree.map(jnp.zeros_like, shapes))

    shapes = jax.eval_shape(fn, *args, np.float32(1))
    return timed(lambda: repeat(*args), repeats=5).seconds / CALLS


def ones(*shape: int) -> jax.Array:
    return jnp.ones(shape, np.float32)


def peaks() -> tuple[float, float]:
    """GFLOP/s of a large product, and GB/s of an update in place that is far larger than cache."""
    n, long = 1536, ones(2**26)
    rate = 2 * n**3 / seconds(lambda a, c: matmul(a * c, a), ones(n, n))
    update = jax.jit(lambda a: lax.fori_loop(0, 4 * CALLS, lambda _, a: 0.5 * a + 1, a))
    return rate / 1e9, 8 * CALLS * long.nbytes / timed(lambda: update(long)).seconds / 1e9


def measure(name: str, problem: Any, k: int, rate: float, bandwidth: float) -> Iterator[list[Any]]:
    (m, n), slots = problem.shape, problem.b.size
    is_sparse, pull = problem.b.shape != problem.shape, problem.adjoint(problem.b)
    left, right = ones(m, k), ones(n, k)
    # The kernel, its arguments, and the arrays of the data's size that it passes over.
    kernels = {
        "Y @ block": (lambda y, v, c: y.dot(v * c), (pull, right), 1 + is_sparse),
        "Y.T @ block": (lambda y, u, c: y.tdot(u * c), (pull, left), 1 + is_sparse),
        "A(L @ R.T)": (
            lambda p, u, v, c: p.apply(Product(u * c, v * c)),
            (problem, left, right),
            2 + is_sparse,
        ),
    }
    for kernel, (fn, args, passes) in kernels.items():
        time = seconds(fn, *args)
        flops, traffic = 2 * slots * k / time / 1e9, 4 * (passes * slots + (m + n) * k) / time / 1e9
        shares = f"{flops / rate:.0%}", f"{traffic / bandwidth:.0%}"
        gathered = 2 * flops if is_sparse else ""
        yield [name, k, kernel, 1e3 * time, flops, shares[0], traffic, shares[1], gathered]


def sweeps(rate: float, bandwidth: float) -> Iterator[list[Any]]:
    """The thresholding of a stack from scratch, and by one sweep from nearby vectors.

    Arithmetic is counted as if every pair of columns were rotated: 7 n³ for the sweep, and 2 n³
    each for the Gram-Schmidt, for `Y V` and for the result. A cold start takes several sweeps.
    """
    for n, count in (8, 4096), (16, 2048), (32, 1024):
        y, moved = np.random.default_rng(0).standard_normal((2, count, n, n), np.float32)
        each, tau = jax.vmap(thresholded, (0, None, 0)), np.float32(n**0.5)
        start = jnp.asarray(np.linalg.svd(y + 0.01 * moved)[2].mT)
        cold = seconds(lambda y, c, fn=each, tau=tau: fn(y, tau + c / 1e3, None), jnp.asarray(y))
        warm = seconds(
            lambda y, v, c, fn=each, tau=tau: fn(y, tau + c / 1e3, v), jnp.asarray(y), start
        )
        flops, traffic = 13 * n**3 * count / warm / 1e9, 4 * y.nbytes / warm / 1e9
        times = 1e6 * cold / count, 1e6 * warm / count
        yield [f"{count} of {n} x {n}", *times, f"{flops / rate:.0%}", f"{traffic / bandwidth:.0%}"]


def main() -> None:
    rate, bandwidth = peaks()
    table("This machine", ["matrix product, GFLOP/s", "memory, GB/s"], [[rate, bandwidth]])
    cases = [
        ("dense 1000²", instance(1000, 10, 4e5).masked(), (16, 64)),
        ("30000², 3.6M entries", instance(30_000, 10, 6 * freedom(30_000, 10)).entries(), (16, 64)),
    ]
    rows = (
        row
        for name, problem, widths in cases
        for k in widths
        for row in measure(name, problem, k, rate, bandwidth)
    )
    header = ["problem", "columns", "kernel", "ms", "GFLOP/s", "of peak", "traffic, GB/s"]
    table("Kernels", [*header, "of peak", "gathered, GB/s"], rows)
    header = ["stack", "cold, µs each", "one sweep, µs", "of peak arithmetic", "of peak traffic"]
    table("Small matrices", header, sweeps(rate, bandwidth))


if __name__ == "__main__":
    main()
