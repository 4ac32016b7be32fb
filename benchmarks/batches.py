"""Many small problems under `vmap`, beside proximal gradient in JAX and beside cvxpylayers.

Both run in float32. `solve` is called with its defaults, and proximal gradient is stopped once
every problem of the batch is within 1e-5 of its least objective.
"""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvt
from benchmarks.common import once, table, timed
from benchmarks.thresholding import by_gram, one_liner

MU = 1.0


def problems(count, n, rank=3, noise=0.1):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((count, n, rank)) @ rng.standard_normal((count, rank, n))
    values += noise * rng.standard_normal(values.shape)
    return np.float32(values), rng.random(values.shape) < 0.5


def proximal_gradient(threshold, carry, values, mask):
    """What a user would write: five steps of accelerated proximal gradient with restarts."""

    def step(_, carry):
        x, motion, age = carry
        ahead = x + age / (age + 3) * motion
        new = threshold(jnp.where(mask, values, ahead), MU)
        return new, new - x, jnp.where(jnp.vdot(ahead - new, new - x) > 0, 0, age + 1)

    return jax.lax.fori_loop(0, 5, step, carry)


def time_to_arrive(threshold, values, mask, arrived):
    """Its seconds, compilation and steps. The checks are not timed."""
    carry = 0 * values, 0 * values, np.zeros(len(values), np.float32)
    advance = jax.jit(jax.vmap(functools.partial(proximal_gradient, threshold)))
    advance, compiling = once(lambda: advance.lower(carry, values, mask).compile())
    clock = 0.0
    for steps in range(5, 1000, 5):
        carry, seconds = once(functools.partial(advance, carry, values, mask))
        clock += seconds
        if arrived(carry[0]):
            return clock, compiling, steps
    return np.inf, compiling, steps


def layer(values, mask):
    return jaxsvt.solve(jaxsvt.masked(values, mask), MU).x.dense()


def worst_error(found, expected):
    return float(
        np.max(
            np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
        )
    )


def against_baseline(count, n):
    values, mask = problems(count, n)
    with jax.enable_x64(True):
        exact = jax.vmap(lambda v, m: jaxsvt.solve(jaxsvt.masked(v, m), MU, tol=1e-7).x.dense())
        expected = np.asarray(exact(np.float64(values), mask))

    def objective(x):
        x = np.asarray(x, float)
        return (
            MU * np.linalg.norm(x, "nuc", (1, 2)) + np.sum((mask * (x - values)) ** 2, (1, 2)) / 2
        )

    goal = (1 + 1e-5) * objective(expected)

    def arrived(x):
        return (objective(x) <= goal).all()

    ours = timed(functools.partial(jax.jit(jax.vmap(layer)), values, mask), repeats=2)
    assert arrived(ours.result), "The default call is less accurate than the baseline."
    svd, gram = (time_to_arrive(f, values, mask, arrived) for f in (one_liner, by_gram))
    best, compiling, steps = min(svd, gram)
    mine = ours.seconds, ours.seconds + ours.compilation
    theirs = svd[0], gram[0], best + compiling, steps
    return f"{count} of {n} x {n}", *mine, *theirs, best / ours.seconds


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
    header = ["problems", "ours, s", "first call"]
    header += ["baseline by SVD, s", "by eigh, s", "its first call", "its steps", "ratio"]
    table(
        "vmap(solve): rank 3, half observed, noise 0.1, mu = 1, float32",
        header,
        (against_baseline(count, n) for count, n in ((1024, 8), (1024, 32), (16, 128))),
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
