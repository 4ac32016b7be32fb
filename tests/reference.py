"""Small problems of each kind, with their operators as plain matrices for NumPy and cvxpy."""

from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import jaxsvt

KINDS = ("masked", "weighted", "entries", "linear")
SOLVERS = {
    "solve": lambda problem, scale=1.0, **kw: jaxsvt.solve(problem, 1e-6 * scale, **kw),
    "fpc": lambda problem, scale=1.0, **kw: jaxsvt.fpc(problem, 1e-6 * scale, **kw),
    "svt": lambda problem, scale=1.0, **kw: jaxsvt.svt(problem, **kw),
    "bregman": lambda problem, scale=1.0, **kw: jaxsvt.bregman(problem, **kw),
    "alm": lambda problem, scale=1.0, **kw: jaxsvt.alm(problem, **kw),
    "asvt": lambda problem, scale=1.0, **kw: jaxsvt.asvt(problem, **kw),
    "fpca": lambda problem, scale=1.0, **kw: jaxsvt.fpca(problem, jax.random.key(0), **kw),
}


class Case(NamedTuple):
    problem: jaxsvt.Problem
    operator: np.ndarray  # A, acting on the flattened matrix.
    b: np.ndarray
    truth: np.ndarray

    def residual(self, x):
        return self.b - self.operator @ x.flatten(order="C")

    def lift(self, y):
        return (self.operator.T @ y).reshape(self.truth.shape, order="C")

    def minimise(self, objective, constraints=lambda x: []):
        x = cp.Variable(self.truth.shape)
        program = cp.Problem(cp.Minimize(objective(x)), constraints(x))
        program.solve(solver=cp.SCS, eps=1e-9, max_iters=200_000)
        return x.value, program.value


def low_rank(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def gaps(truth, share, seed=0):
    return np.where(np.random.default_rng(seed + 1).random(truth.shape) < share, truth, np.nan)


def case(kind, shape=(12, 9), rank=2, share=0.7, noise=0.0, seed=0):
    rng = np.random.default_rng(seed + 2)
    truth = low_rank(shape, rank, seed)
    values = truth + noise * rng.standard_normal(shape)
    seen = rng.permutation(truth.size)[: int(share * truth.size)]
    if kind == "linear":
        operator = rng.standard_normal((len(seen), truth.size)) / truth.size**0.5
        b = operator @ values.ravel()
        return Case(jaxsvt.linear(lambda x: operator @ x.ravel(), b, shape), operator, b, truth)
    weights = np.zeros(truth.size)
    weights[seen] = rng.uniform(0.3, 3, len(seen)) if kind == "weighted" else 1
    operator = np.diag(weights**0.5)[seen]
    if kind == "entries":
        problem = jaxsvt.entries(*np.divmod(seen, shape[1]), values.ravel()[seen], shape)
    else:
        problem = jaxsvt.masked(values, weights.reshape(shape))
    return Case(problem, operator, operator @ values.ravel(), truth)


def error(x, truth):
    x = x.x.dense() if isinstance(x, jaxsvt.Solution) else x
    return np.linalg.norm(np.asarray(x, float) - truth) / np.linalg.norm(truth)


def soft(y, tau):
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    return u * np.maximum(s - tau, 0) @ vt


def hard(y, tau):
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    return u * np.where(s > tau, s, 0) @ vt
