"""Solvers as functions of plain arrays, and checks of their derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvt
from tests.spectra import gaussian, slope

SMALL, LARGE = (9, 7), (80, 70)
KINDS = ["masked", "entries", "linear"]


class Inputs(NamedTuple):
    values: Any
    weights: Any  # For a linear problem, the parameters that its function closes over.
    level: Any  # The solver's own parameter: mu, tau or a radius.


def pattern(shape, fraction=0.7):
    """A random mask with an unobserved column."""
    mask = np.random.default_rng(0).random(shape) < fraction
    mask[:, 1] = False
    return mask


def inputs(shape=SMALL, level=1.0, noise=0.1, rank=2, seed=0):
    """A noisy low-rank matrix with NaN at the unobserved positions, and uneven weights."""
    (m, n), mask = shape, pattern(shape)
    values = gaussian(seed + 1, (m, rank)) @ gaussian(seed + 2, (rank, n))
    values += noise * gaussian(seed + 3, shape)
    weights = 1 + np.random.default_rng(seed + 4).random(shape)
    return Inputs(np.where(mask, values, np.nan), weights, np.float64(level))


def problem(kind, values, weights):
    mask = pattern(values.shape)
    i, j = np.nonzero(mask)
    if kind == "masked":
        return jaxsvt.masked(values, jnp.where(mask, weights, 0))
    if kind == "entries":
        return jaxsvt.entries(i, j, values[i, j], values.shape, weights[i, j])
    # Each measurement takes in a little of its neighbour, so that A*A is not diagonal.
    return jaxsvt.linear(
        lambda x: (weights * (x + 0.1 * jnp.roll(x, 1, 0)))[i, j], values[i, j], values.shape
    )


def layer(kind, solver, **keywords):
    """`Inputs -> (matrix, status)`, where `solver` takes a problem and the level."""

    def fn(p):
        solution = solver(problem(kind, p.values, p.weights), p.level, **keywords)
        return solution.x.dense(), solution.status

    return fn


def directions(p):
    """One random tangent for each input on its own."""
    zero = jax.tree.map(np.zeros_like, p)
    for seed, (name, a) in enumerate(p._asdict().items()):
        yield name, zero._replace(**{name: gaussian(20 + seed, np.shape(a), a.dtype)})


def moved(p, t, direction):
    return jax.tree.map(lambda a, b: a + t * b, p, direction)


def both_modes(fn):
    """Compile `(p, tangent) -> (matrix, status, jvp, vjp with a fixed cotangent, cotangent)`."""

    @jax.jit
    def derivatives(p, tangent):
        x, push, status = jax.linearize(fn, p, has_aux=True)
        cotangent = gaussian(30, x.shape, x.dtype)
        return x, status, push(tangent), jax.linear_transpose(push, p)(cotangent)[0], cotangent

    return derivatives


def assert_close(found, expected, rtol, name=""):
    """Relative in norm. A derivative that should be zero may be rounding error."""
    error, size = np.linalg.norm(found - expected), np.linalg.norm(expected)
    assert error <= rtol * size + 1e-7, f"{name}: off by {error:.1e} of {size:.1e}"


def check(derivatives, p, status=jaxsvt.Status.CONVERGED, step=1e-4):
    """Both modes match finite differences to 1e-5, in each input."""
    for name, tangent in directions(p):
        _, found, forward, reverse, cotangent = derivatives(p, tangent)
        assert found == status
        expected = slope(lambda t, d=tangent: derivatives(moved(p, t, d), d)[0], step)
        assert_close(forward, expected, 1e-5, f"forward in {name}")
        pairing = sum(np.sum(a * b) for a, b in zip(reverse, tangent, strict=True))
        assert_close(pairing, np.sum(cotangent * expected), 1e-5, f"reverse in {name}")
