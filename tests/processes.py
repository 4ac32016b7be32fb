"""Programs that once hung or died. `test_processes.py` runs each as `python -m` with its name."""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvt

rng = np.random.default_rng(0)
STACK = rng.normal(size=(128, 32, 32)).astype("f")
CORES = max(os.cpu_count(), 2)


def shrunk(y, tau):
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    return u * np.maximum(s - tau, 0)[..., None, :] @ vt


def layer(y):
    """With nothing missing, this is the soft threshold."""
    return jaxsvt.solve(jaxsvt.masked(y), 9.0).x.dense()


def threads():
    batched = jax.jit(jax.vmap(layer))
    with ThreadPoolExecutor(CORES) as pool:
        for found in pool.map(lambda _: np.asarray(batched(STACK)), range(4 * CORES)):
            np.testing.assert_allclose(found, shrunk(STACK, 9), atol=1e-3)


def side_by_side():
    """One program, in which XLA is free to run several batches at once."""

    def loss(ys):
        return sum(jnp.sum(jaxsvt.soft_threshold(y, 1.0) ** 2) / 2 for y in ys)

    prox, ys = jaxsvt.nuclear_prox(2.0, 0.5, mask=[True] * 4), list(jnp.split(STACK, 4))
    both = jax.jit(lambda ys: (jax.grad(loss)(ys), prox.update(ys, prox.init(ys), ys)[0]))
    for _ in range(60):
        slopes, moves = jax.block_until_ready(both(ys))
    np.testing.assert_allclose(np.vstack(slopes), shrunk(STACK, 1), atol=1e-3)
    np.testing.assert_allclose(np.vstack(moves) + STACK, shrunk(2 * STACK, 1), atol=1e-3)


def devices():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, spec = jax.make_mesh((4,), ("batch",), (jax.sharding.AxisType.Auto,)), jax.P("batch")
    split = jax.device_put(STACK, jax.NamedSharding(mesh, spec))
    apart = jax.shard_map(jax.vmap(layer), mesh=mesh, in_specs=spec, out_specs=spec)
    for fn in jax.jit(apart), jax.jit(jax.vmap(layer)), lambda y: jaxsvt.soft_threshold(y, 9.0):
        for _ in range(3):
            np.testing.assert_allclose(fn(split), shrunk(STACK, 9), atol=1e-3)


def threshold(y):
    return np.asarray(jaxsvt.soft_threshold(y, 1.0))


def fork():
    context = multiprocessing.get_context("fork")
    with context.Pool(1) as pool:  # JAX has not started, so the worker is free to start it.
        np.testing.assert_allclose(pool.apply(threshold, [STACK]), shrunk(STACK, 1), atol=1e-3)
    jnp.ones(3).sum()
    with context.Pool(1) as pool:
        for fn in threshold, layer:
            with np.testing.assert_raises_regex(RuntimeError, "spawn"):
                pool.apply(fn, [STACK[0]])
    np.testing.assert_allclose(threshold(STACK), shrunk(STACK, 1), atol=1e-3)


def interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    problem = jaxsvt.masked(STACK[0], STACK[1] > 0)

    def plain(steps):
        return jaxsvt.svt(problem, noise=0.0, tol=0, max_steps=steps)

    def slope(steps):
        return jax.grad(lambda mu: jaxsvt.fpc(problem, mu, tol=0, max_steps=steps).residual)(1.0)

    for run in plain, slope:
        run(3)
        threading.Timer(8, signal.raise_signal, [signal.SIGINT]).start()
        with np.testing.assert_raises(KeyboardInterrupt):
            run(10**9)


def shapes():
    def mappings():
        return len(Path("/proc/self/maps").read_text().splitlines())

    counts = []
    for k in range(240):  # Programs are first dropped in the first half.
        y = rng.normal(size=(3 + k // 20, 3 + k % 20)).astype("f")
        np.testing.assert_allclose(threshold(jax.device_put(y)), shrunk(y, 1), atol=1e-4)
        counts.append(mappings())
    assert max(counts[120:]) - max(counts[:120]) < (counts[60] - counts[0]) / 2


if __name__ == "__main__":
    globals()[sys.argv[1]]()
