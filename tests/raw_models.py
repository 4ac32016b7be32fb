"""Seeded models on raw scales, and a judge of what `minimize` makes of them in float32.

    python -m tests.raw_models [models of each kind] [first seed] [kind ...]

Values are judged by cvxpy, on a copy of the model that is scaled by hand. Slopes in the model's two
weights are judged by differences in float64. Each kind has fixed shapes, so it compiles once.
"""

import collections
import functools
import sys
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsvt import Status, minimize, terms

SHAPE = 10, 8
_RIDGE = 1e-4  # Where minimisers would tie, no value could be judged.
# The mean and the spread of age, income, year, height, kelvins, Unix time, pascals and a share.
COLUMNS = np.array(
    [[40, 12], [5e4, 2e4], [2012, 7], [170, 10], [288, 6], [1.7e9, 2e7], [1e5, 900], [2e-3, 1e-3]]
)


def decades(rng, low, high):
    return 10 ** rng.uniform(low, high)


def planted(rng, shape=SHAPE):
    return rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])) / 2**0.5


def panel(rng, least=0.3):
    values = planted(rng) + decades(rng, -2, -0.5) * rng.normal(size=SHAPE)
    return values, 1.0 * (rng.random(SHAPE) < rng.uniform(least, 0.9))


def features(rng, rows, count):
    """An intercept and uncentred, correlated columns; and the latter standardised."""
    share = 1 - decades(rng, -1.5, 0)
    z = share**0.5 * rng.normal(size=(rows, 1)) + (1 - share) ** 0.5 * rng.normal(
        size=(rows, count)
    )
    mean, spread = COLUMNS[rng.permutation(len(COLUMNS))[:count]].T
    return np.c_[np.ones(rows), mean + spread * z], z


def coefficients(given, columns=()):
    """A cvxpy expression for the coefficients of these features, and one for the predictions."""
    scales = np.diag(1 / np.abs(given).max(0))
    z = cp.Variable((given.shape[1], *columns))
    return scales @ z, (given @ scales) @ z


def squares(x, values, seen=1.0):
    return cp.sum_squares(cp.multiply(np.sqrt(seen), x - values)) / 2


def solved(cost, *constraints):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tight = dict(tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL", **tight)


def completed(values, seen, mu, high=None):
    x = cp.Variable(values.shape)
    cost = squares(x, values, seen) + _RIDGE / 2 * cp.sum_squares(x) + mu * cp.normNuc(x)
    solved(cost, *([] if high is None else [x <= high]))
    return x.value


class Lasso:
    """Raw features, a free intercept, and a bound on the coefficients."""

    def draw(rng):
        given, z = features(rng, 40, 4)
        unit = decades(rng, -3, 3)
        y = unit * (z @ rng.normal(size=4) + rng.normal() + 0.3 * rng.normal(size=40))
        high = np.abs(np.linalg.lstsq(given / given[0], y)[0] / given[0]) * rng.uniform(0.5, 3, 5)
        return dict(given=given, y=y, unit=unit, lam=unit * decades(rng, -3, 2), high=high)

    def model(d, a, b):
        fit = terms.fit(d["y"], of=lambda w: d["given"] @ w)
        sparse = terms.sparse(a * d["lam"], of=lambda w: w[1:])
        return [fit, sparse, terms.bounds(None, b * d["high"])], d["high"]

    def parts(d, w):
        return [d["given"] @ w, w]

    def reference(d):
        w, fitted = coefficients(d["given"])
        lengths = np.abs(d["given"]).max(0)
        cost = squares(fitted, d["y"] / d["unit"]) + d["lam"] / d["unit"] * cp.norm1(w[1:])
        solved(cost, cp.multiply(lengths, w - d["high"] / d["unit"]) <= 0)
        return d["unit"] * w.value


class Logistic:
    """Raw features under a loss that is not quadratic, with an elastic net."""

    def draw(rng):
        given, z = features(rng, 80, 3)
        y = 1.0 * (0.6 * z @ rng.normal(size=3) + rng.logistic(size=80) > 0)
        return dict(given=given, y=y, lam=decades(rng, -2, 1), ridge=decades(rng, -3, 3))

    def model(d, a, b):
        fit = terms.fit(
            d["y"], loss=optax.sigmoid_binary_cross_entropy, of=lambda w: d["given"] @ w
        )
        ridge = terms.smooth(lambda w: b * d["ridge"] * jnp.sum(w[1:] ** 2))
        return [fit, ridge, terms.sparse(a * d["lam"], of=lambda w: w[1:])], d["given"][0]

    parts = Lasso.parts

    def reference(d):
        w, logits = coefficients(d["given"])
        cost = cp.sum(cp.logistic(logits)) - d["y"] @ logits
        solved(cost + d["ridge"] * cp.sum_squares(w[1:]) + d["lam"] * cp.norm1(w[1:]))
        return w.value


class SideFeatures:
    """A coefficient matrix of low rank, on raw features."""

    def draw(rng):
        given, z = features(rng, 30, 3)
        values = z @ planted(rng, (3, 6)) + rng.normal(size=6) + 0.3 * rng.normal(size=(30, 6))
        seen = 1.0 * (rng.random(values.shape) < rng.uniform(0.5, 0.9))
        return dict(given=given, values=values, seen=seen, mu=decades(rng, -1, 1))

    def model(d, a, b):
        weights = d["seen"] * jnp.where(jnp.arange(30)[:, None] < 10, b, 1)
        fit = terms.fit(d["values"], weights, of=lambda w: d["given"] @ w)
        return [fit, terms.low_rank(a * d["mu"])], d["values"][:4]

    parts = Lasso.parts

    def reference(d):
        w, fitted = coefficients(d["given"], (6,))
        solved(squares(fitted, d["values"], d["seen"]) + d["mu"] * cp.normNuc(w))
        return w.value


class Leaves:
    """Two leaves whose sizes, and whose terms' weights, are up to a million times apart."""

    def draw(rng):
        values, seen = map(np.stack, zip(panel(rng, 0.5), panel(rng), strict=True))
        unit = decades(rng, -2, 2) * np.array([decades(rng, 0, 6), 1])
        weight = np.array([decades(rng, -6, 6) if rng.random() < 0.5 else 1, 1])
        mu = 10 ** rng.uniform(-1.5, 0, 2) * unit * weight
        values, seen = (values.T * unit).T, (seen.T * weight).T
        high = np.quantile(values[1], 0.9)
        return dict(values=values, seen=seen, mu=mu, unit=unit, weight=weight, high=high)

    def model(d, *factors):
        found = [terms.bounds(None, d["high"], of=lambda x: x[1])]
        for k, factor in enumerate(factors):
            found.append(terms.fit(d["values"][k], d["seen"][k], of=lambda x, k=k: x[k]))
            found.append(
                terms.fit(0 * d["values"][k], _RIDGE * d["weight"][k], of=lambda x, k=k: x[k])
            )
            found.append(terms.low_rank(factor * d["mu"][k], of=lambda x, k=k: x[k]))
        return found, tuple(d["values"])

    def parts(d, x):
        return list(x)

    def reference(d, bounded=True):
        def one(k, unit, weight):
            high = d["high"] / unit if k and bounded else None
            mu = d["mu"][k] / unit / weight
            return unit * completed(d["values"][k] / unit, d["seen"][k] / weight, mu, high)

        return list(map(one, range(2), d["unit"], d["weight"]))


class Stack(Leaves):
    """The same two matrices in one array, under one term of each kind."""

    def model(d, a, b):
        mu = jnp.stack([a, b]) * d["mu"]
        ridge = terms.smooth(lambda x: _RIDGE / 2 * jnp.sum(d["weight"][:, None, None] * x**2))
        return [terms.fit(d["values"], d["seen"]), ridge, terms.low_rank(mu)], None

    reference = functools.partial(Leaves.reference, bounded=False)


class Smooth:
    """A panel with a mean and a bound, whose smoothing weight goes up to a million."""

    def draw(rng):
        time = np.linspace(0, 3, SHAPE[1])
        truth = rng.normal(size=(SHAPE[0], 2)) @ np.array([np.sin(time), time])
        values = truth + 0.1 * rng.normal(size=SHAPE) + decades(rng, -1, 2.5)
        seen, unit = 1.0 * (rng.random(SHAPE) < rng.uniform(0.4, 0.9)), decades(rng, -3, 3)
        scaled = dict(values=values, mu=decades(rng, -1.5, 0), low=np.quantile(values, 0.1))
        scaled = {name: unit * a for name, a in scaled.items()}
        return scaled | dict(seen=seen, unit=unit, stiffness=decades(rng, -2, 6))

    def model(d, a, b):
        rough = terms.smooth(lambda x: d["stiffness"] / 2 * jnp.sum(jnp.diff(x, 2) ** 2))
        fit = terms.fit(d["values"], b * d["seen"] ** jnp.arange(1, 9) * (1 + jnp.arange(8)) / 4)
        return [fit, rough, terms.low_rank(a * d["mu"]), terms.bounds(d["low"])], None

    def parts(d, x):
        return [x]

    def reference(d):
        x, unit = cp.Variable(SHAPE), d["unit"]
        cost = squares(x, d["values"] / unit, d["seen"] * (1 + np.arange(8)) / 4)
        cost += cp.sum_squares(d["stiffness"] ** 0.5 * cp.diff(x, 2, axis=1)) / 2
        solved(cost + d["mu"] / unit * cp.normNuc(x), x >= d["low"] / unit)
        return unit * x.value


class Thin:
    """A thin mask, with total variation and a bound. A weak ridge settles any tie."""

    def draw(rng):
        values, _ = panel(rng)
        seen, unit = 1.0 * (rng.random(SHAPE) < rng.uniform(0.12, 0.35)), decades(rng, -3, 3)
        scaled = dict(values=values, mu=decades(rng, -2, 0), lam=decades(rng, -6, -1))
        scaled = {name: unit * a for name, a in (scaled | dict(high=values.max() / 2)).items()}
        return scaled | dict(seen=seen, unit=unit, ridge=decades(rng, -4, -2))

    def model(d, a, b):
        ridge = terms.smooth(lambda x: d["ridge"] / 2 * jnp.sum(x**2))
        penalties = terms.low_rank(a * d["mu"]), terms.sparse(d["lam"], of=jnp.diff)
        fit = terms.fit(d["values"], d["seen"])
        return [fit, ridge, *penalties, terms.bounds(None, b * d["high"])], None

    parts = Smooth.parts

    def reference(d):
        x, unit = cp.Variable(SHAPE), d["unit"]
        cost = squares(x, d["values"] / unit, d["seen"]) + d["ridge"] / 2 * cp.sum_squares(x)
        cost += (d["mu"] * cp.normNuc(x) + d["lam"] * cp.sum(cp.abs(cp.diff(x, axis=1)))) / unit
        solved(cost, x <= d["high"] / unit)
        return unit * x.value


class Spikes:
    """Low rank plus sparse, with outliers of up to a million times the rest."""

    def draw(rng):
        values, _ = panel(rng)
        # Outliers that shared a row or a column could be cheaper as a part of the low rank.
        spikes = np.zeros(SHAPE)
        spikes[tuple(rng.permutation(side)[:3] for side in SHAPE)] = 10 ** rng.uniform(1, 6, 3)
        mu = decades(rng, -1, 0)
        lam = mu * rng.uniform(0.35, 0.7)
        return dict(values=values + spikes, mu=mu, lam=lam)

    def model(d, a, b):
        low = terms.low_rank(a * d["mu"], of=lambda x: x[0])
        sparse = terms.sparse(b * d["lam"], of=lambda x: x[1])
        return [terms.fit(d["values"], of=lambda x: x[0] + x[1]), low, sparse], (d["values"],) * 2

    parts = Leaves.parts

    def reference(d):
        # Beyond its threshold, the size of an outlier has no effect on the low-rank part.
        low, tame = cp.Variable(SHAPE), np.minimum(d["values"], 100)
        solved(cp.sum(cp.huber(low - tame, d["lam"])) / 2 + d["mu"] * cp.normNuc(low))
        rest = d["values"] - low.value
        return low.value, rest - np.clip(rest, -d["lam"], d["lam"])


KINDS = {
    k.__name__: k for k in (Lasso, Logistic, SideFeatures, Leaves, Stack, Smooth, Thin, Spikes)
}
_STEP = 1e-4  # Of the differences, relative to each weight.
_KINK = 1e-3  # A slope that changes by over 3% within this share of a weight is at a kink.


class Verdict(NamedTuple):
    status: Status
    value: float  # The largest relative error of a part,
    slope: float  # and of a slope. It is zero at a kink.
    steps: int


def draw(kind, seed):
    """The data, rounded to float32, and for each part the gradient of a loss in it."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind.__name__)])
    data = {name: np.float32(a).astype(float) for name, a in kind.draw(rng).items()}
    return data, rng


def _parts(kind, data, weights, **keywords):
    model, like = kind.model(data, *weights)
    found = minimize(model, like=like, **keywords)
    return kind.parts(data, found.x), found


@functools.partial(jax.jit, static_argnums=0)
def _slopes(kind, data, cotangents):
    parts, pull, found = jax.vjp(functools.partial(_parts, kind, data), jnp.ones(2), has_aux=True)
    return parts, pull(cotangents)[0], found.status, found.steps


@functools.partial(jax.jit, static_argnums=0)
def _exact(kind, data, weights):
    return _parts(kind, data, weights, tol=1e-12)[0]


def spread(a):
    """The size of a part without most of its mean."""
    return max(np.linalg.norm(a - a.mean()), 0.01 * np.linalg.norm(a))


def expected(kind, seed):
    """The parts, a loss's gradient in them, its slopes, and the sizes to judge those by."""
    data, rng = draw(kind, seed)
    best = kind.parts(data, kind.reference(data))
    cotangents = [rng.normal(size=a.shape) / max(spread(a), 1e-30) for a in best]

    def difference(centre, k):
        with jax.enable_x64(True):
            up, down = (
                _exact(kind, data, 1 + (centre + h) * np.eye(2)[k]) for h in (_STEP, -_STEP)
            )
        moves = [
            (np.asarray(a) - np.asarray(b)) / (2 * _STEP) for a, b in zip(up, down, strict=True)
        ]
        products = np.concatenate([(c * a).ravel() for c, a in zip(cotangents, moves, strict=True)])
        # Terms may cancel by chance, and a weight may have no effect that float32 could hold.
        return products.sum(), max(abs(products.sum()), np.linalg.norm(products), 1e-4)

    slopes, sizes = np.array([difference(0, k) for k in range(2)]).T
    return best, cotangents, slopes, sizes, difference


def judge(kind, seed, expected=expected):
    best, cotangents, slopes, sizes, difference = expected(kind, seed)
    with jax.enable_x64(False):
        parts, found, status, steps = _slopes(kind, draw(kind, seed)[0], cotangents)
    value = max(
        np.linalg.norm(np.asarray(a) - b) / max(spread(b), 1e-30)
        for a, b in zip(parts, best, strict=True)
    )
    errors = np.nan_to_num(np.abs(np.asarray(found) - slopes) / sizes, nan=np.inf)
    for k in np.flatnonzero((errors > 0.03) & (status == Status.CONVERGED)):
        if max(abs(difference(h, k)[0] - slopes[k]) for h in (_KINK, -_KINK)) > 0.03 * sizes[k]:
            errors[k] = 0
    return Verdict(Status(int(status)), value, errors.max(), int(steps))


def is_wrong(verdict):
    return verdict.status == Status.CONVERGED and not (
        verdict.value < 0.01 and verdict.slope < 0.03
    )


def main(count=250, first=0, *names):
    for name in names or KINDS:
        tally = collections.Counter()
        for seed in range(int(first), int(first) + int(count)):
            verdict = judge(KINDS[name], seed)
            tally["wrong" if is_wrong(verdict) else verdict.status.name] += 1
            if is_wrong(verdict) or verdict.status != Status.CONVERGED:
                print(f"  {name} {seed}: {verdict}", flush=True)
        print(name, dict(tally), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
