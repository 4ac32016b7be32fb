"""Seeded sums of terms, each stated for `minimize` and for cvxpy. A letter names a term."""

import warnings

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import optax

import jaxsvt
from jaxsvt import terms

SHAPE = (9, 7)


def rough(weight):
    return terms.smooth(lambda x: weight / 2 * jnp.sum(jnp.diff(x) ** 2))


def draw(seed):
    """Data with any mean, noise and density, and weights over several orders of magnitude."""
    rng = np.random.default_rng(seed)
    rank, mean, noise = rng.integers(1, 4), rng.choice([0, 0, 3, 30]), rng.choice([0, 0.1, 0.5])
    truth = rng.normal(size=(SHAPE[0], rank)) @ rng.normal(size=(rank, SHAPE[1])) + mean
    seen, pinned = rng.random(SHAPE) < rng.uniform(0.3, 0.95), rng.random(SHAPE) < 0.1
    seen[0, 0] = pinned[0, 1] = True
    low, high = np.quantile(truth, [rng.uniform(0, 0.4), rng.uniform(0.6, 1)])
    return dict(
        values=truth + noise * rng.normal(size=SHAPE),
        weights=seen * 10 ** (rng.uniform(-1, 1, SHAPE) * rng.choice([0, 1])),
        mu=10 ** rng.uniform(-3, 0.7),
        stiffness=10 ** rng.uniform(-3, 3),
        lam=10 ** rng.uniform(-3, 0.3),
        low=low,
        high=high,
        inside=np.clip(truth, 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high),
        pinned=pinned,
    )


def plain(**changes):
    """One case that is far from any kink, with every term at work."""
    rng = np.random.default_rng(1)
    truth = rng.normal(size=(SHAPE[0], 2)) @ rng.normal(size=(2, SHAPE[1]))
    seen = rng.random(SHAPE) < 0.7
    data = dict(
        values=truth + 0.1 * rng.normal(size=SHAPE), weights=seen * rng.uniform(1, 2, SHAPE)
    )
    data |= dict(mu=0.5, stiffness=0.2, lam=0.05, low=-1.0, high=0.9, inside=0.3 * np.tanh(truth))
    return data | dict(pinned=rng.random(SHAPE) < 0.1) | changes


OURS = dict(
    f=lambda d: terms.fit(d["values"], d["weights"]),
    h=lambda d: terms.fit(d["values"], d["weights"], loss=optax.huber_loss),
    e=lambda d: terms.equal(d["values"], d["weights"]),
    p=lambda d: terms.equal(d["inside"], d["pinned"]),
    r=lambda d: terms.equal(d["inside"].sum(1), of=lambda x: x.sum(1)),
    n=lambda d: terms.low_rank(d["mu"]),
    s=lambda d: rough(d["stiffness"]),
    t=lambda d: terms.sparse(d["lam"], of=jnp.diff),
    b=lambda d: terms.bounds(d["low"], d["high"]),
)
COSTS = dict(
    f=lambda x, d: cp.sum(cp.multiply(d["weights"], cp.square(x - d["values"]))) / 2,
    h=lambda x, d: cp.sum(cp.multiply(d["weights"], cp.huber(x - d["values"]))) / 2,
    n=lambda x, d: d["mu"] * cp.normNuc(x),
    s=lambda x, d: d["stiffness"] / 2 * cp.sum_squares(cp.diff(x, axis=1)),
    t=lambda x, d: d["lam"] * cp.sum(cp.abs(cp.diff(x, axis=1))),
)
CONSTRAINTS = dict(
    e=lambda x, d: x[d["weights"] > 0] == d["values"][d["weights"] > 0],
    p=lambda x, d: x[d["pinned"]] == d["inside"][d["pinned"]],
    r=lambda x, d: cp.sum(x, axis=1) == d["inside"].sum(1),
    b=lambda x, d: cp.abs(x - (d["low"] + d["high"]) / 2) <= (d["high"] - d["low"]) / 2,
)


def model(letters, data):
    return [OURS[letter](data) for letter in letters]


def ours(letters, data, **keywords):
    return jaxsvt.minimize(*model(letters, data), **keywords)


def least(x, cost, *constraints):
    """The minimiser, by an interior-point method."""
    with warnings.catch_warnings(action="ignore"):  # It cannot always certify all these digits.
        limits = dict(tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL, **limits)
    return x.value


def theirs(letters, data):
    """cvxpy's answer, and a function that gives the cost and the violation of any point."""
    x = cp.Variable(SHAPE)
    cost = sum(COSTS[letter](x, data) for letter in letters if letter in COSTS)
    constraints = [CONSTRAINTS[letter](x, data) for letter in letters if letter in CONSTRAINTS]

    def judge(point):
        x.value = np.asarray(point, float)
        return cost.value, max((np.max(c.violation()) for c in constraints), default=0)

    return least(x, cost, *constraints), judge


def distance(x, reference):
    return np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference)
