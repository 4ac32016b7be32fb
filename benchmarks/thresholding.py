"""`soft_threshold` beside jitted one-liners on `jnp.linalg.svd` and on `eigh`, in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsvt
from benchmarks.common import table, timed


def one_liner(y, tau):
    u, s, vt = jnp.linalg.svd(y, full_matrices=False)
    return u * jnp.maximum(s - tau, 0)[..., None, :] @ vt


def by_gram(y, tau):
    """For a tall or square matrix. It loses the singular values below `‖y‖ √eps`."""
    squares, v = jnp.linalg.eigh(y.mT @ y)
    kept = 1 - tau / jnp.sqrt(jnp.maximum(squares, tau**2))
    return y @ (v * kept[..., None, :] @ v.mT)


def cases():
    """Each threshold keeps about half of a Gaussian matrix's values, or all above the noise."""
    normal = functools.partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    yield "25,000 x 200", normal((25_000, 200)), 158.0, None
    yield "4,096 of 64 x 8", normal((4096, 64, 8)), 8.0, None
    yield "1,024 of 32 x 32", normal((1024, 32, 32)), 5.0, None
    noise = normal((2000, 2000))
    yield "2,000 x 2,000", noise, 36.0, None
    yield "rank 20 and noise", normal((2000, 20)) @ normal((20, 2000)) + 0.1 * noise, 15.0, 32
    tall = normal((25_000, 200)) * np.logspace(0, -6, 200, dtype=np.float32)
    yield "25,000 x 200, six decades: the exact route", tall, 0.01, None


def with_gradient(fn):
    return jax.value_and_grad(lambda y, tau, weights: jnp.sum(weights * fn(y, tau)))


def compare(name, y, tau, max_rank):
    y, ours = jnp.asarray(y), functools.partial(jaxsvt.soft_threshold, max_rank=max_rank)

    def race(wrap, *more):
        return [
            timed(functools.partial(jax.jit(wrap(f)), y, tau, *more)) for f in (ours, one_liner)
        ]

    value, gradient = race(lambda fn: fn), race(with_gradient, jnp.cos(y))
    gram = timed(functools.partial(jax.jit(by_gram), y, tau))
    errors = (jnp.linalg.norm(run.result - value[1].result) for run in (value[0], gram))
    ratios = (
        theirs.seconds / found.seconds for found, theirs in (value, gradient, (value[0], gram))
    )
    firsts = (run.seconds + run.compilation for run in value)
    return (
        name,
        1e3 * value[0].seconds,
        *firsts,
        *ratios,
        *(f"{e / jnp.linalg.norm(y):.0e}" for e in errors),
    )


def prox():
    weights = jnp.asarray(np.random.default_rng(0).standard_normal((4096, 256), np.float32))
    for method in "auto", "svd":
        rule = optax.chain(optax.sgd(0.1), jaxsvt.nuclear_prox(30.0, 0.1, method=method))
        step = functools.partial(jax.jit(rule.update), weights, rule.init(weights), weights)
        yield method, 1e3 * timed(step).seconds


def main():
    header = ["input", "ms", "first call, s", "the SVD's", "ratio to the SVD", "with gradient"]
    header += ["ratio to eigh", "our error", "eigh's error"]
    table("soft_threshold", header, (compare(*case) for case in cases()))
    table("nuclear_prox on 4,096 x 256 weights", ["method", "ms"], prox())


if __name__ == "__main__":
    main()
