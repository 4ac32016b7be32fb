"""Many small problems under `vmap`, beside proximal gradient on an SVD and beside cvxpylayers."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvt
from benchmarks.common import once, table, timed

MU = 1.0


def problems(count, n, rank=3, noise=0.1):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((count, n, rank)) @ rng.standard_normal((count, rank, n))
    values += noise * rng.standard_normal(values.shape)
    return np.float32(values), rng.random(values.shape) < 0.5


def proximal_gradient(values, mask, steps):
    """What a user would write: accelerated proximal gradient on `jnp.linalg.svd`."""

    def step(k, carry):
        x, previous = carry
        z = x + k / (k + 3) * (x - previous)
        u, s, vt = jnp.linalg.svd(jnp.where(mask, values, z), full_matrices=False)
        return u * jnp.maximum(s - MU, 0) @ vt, x

    return jax.lax.fori_loop(0, steps, step, (0 * values, 0 * values))[0]


def layer(values, mask):
    return jaxsvt.solve(jaxsvt.masked(values, mask), MU).x.dense()


def worst_error(found, expected):
    return float(
        np.max(
            np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
        )
    )


def against_svd(count, n):
    values, mask = problems(count, n)
    with jax.enable_x64(True):
        exact = jax.vmap(lambda v, m: jaxsvt.solve(jaxsvt.masked(v, m), MU, tol=1e-7).x.dense())
        expected = np.asarray(exact(np.float64(values), mask))

    def objective(x):
        x = np.asarray(x, float)
        return (
            MU * np.linalg.norm(x, "nuc", (1, 2)) + np.sum((mask * (x - values)) ** 2, (1, 2)) / 2
        )

    ours = timed(functools.partial(jax.jit(jax.vmap(layer)), values, mask))
    baseline = jax.jit(jax.vmap(functools.partial(proximal_gradient, steps=100)))
    found, seconds = once(functools.partial(baseline.lower(values, mask).compile(), values, mask))
    return (
        f"{count} of {n} x {n}",
        ours.seconds,
        ours.compilation,
        worst_error(ours.result, expected),
        f"{np.max(objective(ours.result) / objective(expected) - 1):.0e}",
        seconds,
        worst_error(found, expected),
        seconds / ours.seconds,
    )


def against_cvxpylayers(count=1024, n=32, sample=4):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    values, mask = problems(count, n)
    gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda v, m: jnp.sum(layer(v, m) ** 2))))
    ours = timed(functools.partial(gradient, values, mask))
    x, b, w = cp.Variable((n, n)), cp.Parameter((n, n)), cp.Parameter((n, n))
    objective = MU * cp.normNuc(x) + cp.sum_squares(cp.multiply(w, x) - b) / 2
    with jax.enable_x64(True):
        peer = CvxpyLayer(cp.Problem(cp.Minimize(objective)), parameters=[b, w], variables=[x])

        def loss(v, m):
            return jnp.sum(peer(v * m, m, solver_args={"eps": 1e-4})[0] ** 2)

        part = jnp.asarray(values[:sample], float), jnp.asarray(mask[:sample], float)
        theirs = timed(lambda: jax.value_and_grad(loss)(*part), repeats=1)
        difference = worst_error(ours.result[1][:sample], np.asarray(theirs.result[1]))
    each = ours.seconds / count, theirs.seconds / sample
    return 1e3 * each[0], ours.compilation, 1e3 * each[1], difference, each[1] / each[0]


def main():
    table(
        "vmap(solve): rank 3, half observed, noise 0.1, mu = 1, float32",
        [
            "problems",
            "ours, s",
            "compiling",
            "worst error",
            "objective excess",
            "100 SVD steps, s",
            "its error",
            "ratio",
        ],
        (against_svd(count, n) for count, n in ((1024, 8), (1024, 32), (16, 128))),
    )
    if importlib.util.find_spec("cvxpylayers") is None:
        print("\nFor the comparison with cvxpylayers: pip install cvxpylayers")
        return
    table(
        "Value and gradient at 32 x 32, per problem",
        ["ours, ms", "compiling, s", "cvxpylayers, ms", "gradients differ by", "ratio"],
        [against_cvxpylayers()],
    )


if __name__ == "__main__":
    main()
