"""Seeded problems on raw scales, and a verdict on a 32-bit solve of each.

All problems of a family have one shape, so a solver compiles once for each family.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

import jaxsvt
from jaxsvt import Status
from tests.barrier import minimum

norm = np.linalg.norm
TABLE, COEFFICIENTS, SAMPLES = (14, 10), (7, 6), 30
# The means and deviations of an intercept, a year, an age, an income, a height, a temperature in
# kelvins, a fraction, a concentration, and a standardised variable.
VARIABLES = np.array(
    [[1, 2015, 40, 5e4, 170, 288, 0.5, 2e-3, 0], [0, 6, 12, 2e4, 10, 8, 0.3, 1e-3, 1]]
)


class Case(NamedTuple):
    operator: np.ndarray  # The matrix of a `linear` problem, or the weights of a `masked` one.
    values: np.ndarray
    penalty: np.ndarray  # `mu`, or `lam` for `rpca`.
    truth: np.ndarray

    def equations(self):
        """`A` and `b`, and the derivative of `b` in the values."""
        if self.values.ndim == 1:
            return np.float64(self.operator), np.float64(self.values), 1
        root = np.sqrt(np.float64(self.operator)).ravel()
        return np.diag(root), root * self.values.ravel(), root


def _low_rank(rng, shape, highest=3):
    rank = rng.integers(1, highest + 1)
    return rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])) / rank**0.5


def _spread(rng, size, orders=(0, 1, 2, 3, 4, 6)):
    """Factors that differ by up to so many orders of magnitude."""
    return 10 ** (rng.choice(orders) * rng.uniform(-0.5, 0.5, size))


def _case(*arrays):
    return Case(*map(np.float32, arrays))


def regression(rng):
    """Several responses, with gaps, on uncentred and correlated features."""
    (m, n), z = COEFFICIENTS, rng.normal(size=(SAMPLES, COEFFICIENTS[0]))
    z += rng.choice([0, 1, 3]) * rng.normal(size=(SAMPLES, 1))
    z /= z.std()
    mean, deviation = VARIABLES[:, rng.permutation(VARIABLES.shape[1])[:m]]
    if rng.random() < 0.4:
        deviation = _spread(rng, m)
        mean = rng.choice([0, 3]) * deviation
    signal = z @ _low_rank(rng, COEFFICIENTS) + rng.choice([0, 1]) * rng.normal(size=n)
    seen = (rng.random(signal.size) < rng.uniform(0.5, 1))[:, None]
    a = seen * np.kron(mean + deviation * z, np.eye(n))
    b = seen[:, 0] * (signal.ravel() + 0.3 * rng.normal(size=signal.size))
    return _case(a, b, 10 ** rng.uniform(-1, 1.3), np.zeros(COEFFICIENTS))


def sensing(rng):
    """Random measurements with a common mean, each in its own unit."""
    count, truth = SAMPLES * COEFFICIENTS[1], _low_rank(rng, COEFFICIENTS)
    a = rng.normal(size=(count, truth.size)) + rng.choice([0, 0, 1, 10, 100])
    b = a @ truth.ravel() + 0.3 * rng.normal(size=count)
    units = _spread(rng, count, (0, 1, 2, 3)) * (np.arange(count) < rng.choice([30, 60, count]))
    return _case(units[:, None] * a, units * b, 10 ** rng.uniform(-0.5, 1.5), truth)


def _mask(rng):
    return rng.random(TABLE) < rng.uniform(0.25, 0.9)


def weights(rng):
    """Weights of single entries, of rows or of columns, over several orders of magnitude."""
    truth = _low_rank(rng, TABLE) + rng.choice([0, 0, 3, 30])
    spread = _spread(rng, [TABLE, (TABLE[0], 1), TABLE[1]][rng.integers(3)])
    values = truth + 0.1 * rng.normal(size=TABLE)
    return _case(_mask(rng) * spread, values, 10 ** rng.uniform(-1.5, 0.3), truth)


def units(rng):
    """Columns in different units, or a small block beside a large one."""
    truth, seen = _low_rank(rng, TABLE) + rng.choice([0, 0, 3]), _mask(rng)
    scale = _spread(rng, TABLE[1], (1, 2, 3, 4))
    scale /= scale.min()
    if rng.random() < 0.4:
        first = np.arange(TABLE[1]) < TABLE[1] // 2
        seen = (seen | _mask(rng)) & ((np.arange(TABLE[0]) < TABLE[0] // 2)[:, None] == first)
        scale = np.where(first, 10 ** rng.uniform(1, 4), 1)
    values = (truth + 0.1 * rng.normal(size=TABLE)) * scale
    return _case(
        seen, values, 10 ** rng.uniform(-1, 0.3) * scale.max() ** rng.random(), truth * scale
    )


def outliers(rng):
    """A few gross errors, on dense noise of up to a tenth of the signal."""
    truth = _low_rank(rng, TABLE) + rng.choice([0, 0, 3])
    values = truth + rng.choice([1e-4, 1e-3, 1e-2, 1e-1]) * rng.normal(size=TABLE)
    values += (rng.random(TABLE) < 0.05) * rng.choice([5, 1000]) * rng.normal(size=TABLE)
    seen = rng.random(TABLE) < rng.choice([0.8, 1])
    return _case(seen, values, rng.uniform(0.8, 1.5) / (seen.mean() * TABLE[0]) ** 0.5, truth)


def _exact(a, truth):
    if a.shape == truth.shape:
        return _case(a, truth, 0, truth)
    return _case(a, np.float64(np.float32(a)) @ truth.ravel(), 0, truth)


def exact_weights(rng):
    """A matrix of rank one or two without noise, under the weights of `weights`."""
    spread = _spread(rng, [TABLE, (TABLE[0], 1), TABLE[1]][rng.integers(3)])
    seen = rng.random(TABLE) < rng.uniform(0.6, 0.95)
    return _exact(seen * spread, _low_rank(rng, TABLE, 2))


def exact_measurements(rng):
    """The same, under the operator of `regression` or of `sensing`."""
    family = [regression, sensing][rng.integers(2)]
    return _exact(family(rng).operator, _low_rank(rng, COEFFICIENTS, 2))


def _rpca(problem, lam):
    return jaxsvt.rpca(problem, lam=lam)


SOLVERS = {
    "solve": jaxsvt.solve,
    "descent": functools.partial(jaxsvt.solve, max_rank=TABLE[1] - 1),
    "fpc": jaxsvt.fpc,
    "rpca": _rpca,
    "svt": lambda problem, _: jaxsvt.svt(problem),
    "alm": lambda problem, _: jaxsvt.alm(problem),
    "bregman": lambda problem, _: jaxsvt.bregman(problem),
    "asvt": lambda problem, _: jaxsvt.asvt(problem),
    "fpca": lambda problem, _: jaxsvt.fpca(problem, jax.random.key(0)),
}


@functools.partial(jax.jit, static_argnames="solver")
def _solved(case, cotangent, solver):
    """The answer and its status, and the gradient of its product with `cotangent`."""

    def answer(values, penalty):
        if values.ndim == 1:
            problem = jaxsvt.linear(lambda x: case.operator @ x.ravel(), values, COEFFICIENTS)
        else:
            problem = jaxsvt.masked(values, case.operator)
        found = SOLVERS[solver](problem, penalty)
        return found.x.dense(), found.status

    x, pull, status = jax.vjp(answer, case.values, case.penalty, has_aux=True)
    return x, status, *pull(cotangent)


@functools.cache
def _reference(family, seed):
    case = family(np.random.default_rng(seed))
    (a, b, _), absolute = case.equations(), family is outliers
    mu = 1 / float(case.penalty) if absolute else case.penalty
    found = minimum(a, b, mu, case.truth.shape, absolute)
    return case, [r._replace(in_mu=-r.in_mu * mu**2) for r in found] if absolute else found


def _is_tied(a, x):
    """Whether `A` is blind to a change within the singular vectors of the answer."""
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    i, j = np.tril_indices(np.sum(s > 1e-7 * s[0]))
    changes = np.einsum("ak,kb->abk", u[:, i], vt[j]) + np.einsum("ak,kb->abk", u[:, j], vt[i])
    seen = a / norm(a, axis=1)[:, None] @ changes.reshape(a.shape[1], -1)
    return len(i) > len(seen) or np.linalg.svd(seen, compute_uv=False)[-1] < 1e-7


def errors(family, seed, solver):
    """The status, the errors of the value and of the gradient, and whether there is a kink.

    The value is judged as a matrix and by its predictions, each less its mean. The gradient is that
    of a squared error, in the values and in the penalty. Minimisers that tie share only their
    predictions, and are judged by those.
    """
    case, (rough, exact) = _reference(family, seed)
    a, b, root = case.equations()
    used, identity, target = a.any(1), np.eye(a.shape[1]), exact.x.ravel()
    predict = a[used] if case.values.ndim == 1 else identity[used]
    views = [predict] if _is_tied(a[used], exact.x) else [predict, identity]
    cotangent = views[-1].T @ views[-1] @ (target - case.truth.ravel())
    if family is regression:  # Its coefficients have no truth, so it is scored on noisy responses.
        responses = b[used] + np.random.default_rng(seed).normal(size=len(predict))
        cotangent = predict.T @ (predict @ target - responses)
    cotangent = np.float32(cotangent)
    x, status, *found = _solved(case, cotangent.reshape(exact.x.shape), solver)

    def value_error(view):
        expected = view @ target
        least = 1e-8 * norm(view, 2) * norm(b) / norm(a, 2)  # For an answer of zero.
        return norm(view @ np.ravel(x) - expected) / (norm(expected - expected.mean()) + least)

    def gradients(reference):
        return cotangent @ reference.in_b * root, cotangent @ reference.in_mu

    def gradient_error(in_values, in_penalty):
        expected = gradients(exact)
        size = norm(expected[0]) + 1e-6 * norm(cotangent) / norm(a, 2)
        # The derivative in the penalty is one number, which can be near zero by chance.
        largest = min(norm(cotangent) * norm(exact.in_mu), size * norm(a @ exact.in_mu))
        scalar = abs(in_penalty - expected[1]) / (abs(expected[1]) + 0.03 * largest + 1e-6 * size)
        return np.maximum(norm(np.ravel(in_values) - expected[0]) / size, scalar)

    kink = gradient_error(*gradients(rough)) > 0.01
    return Status(int(status)), max(map(value_error, views)), gradient_error(*found), kink


@functools.cache
def _recoverable(family, seed):
    """The first of a seed's cases in which the truth has the least nuclear norm."""
    rng = np.random.default_rng(seed)
    while True:
        case = family(rng)
        _, sigma, rows = np.linalg.svd(case.equations()[0], full_matrices=False)
        rows = rows[sigma > 1e-13 * sigma[0]]
        (found,) = minimum(rows, rows @ case.truth.ravel(), 1e-5, case.truth.shape, widths=[1e-6])
        if norm(found.x - case.truth) < 1e-4 * norm(case.truth):
            return case


def recovery_errors(family, seed, solver):
    """`errors` on exact data. The derivative is along a change of the truth that keeps its rank."""
    case, rng = _recoverable(family, seed), np.random.default_rng(seed)
    truth = np.float64(case.truth)
    m, n = truth.shape
    change = rng.normal(size=(m, m)) @ truth + truth @ rng.normal(size=(n, n))
    x, status, in_values, _ = _solved(case, np.float32(change), solver)
    in_data = case.operator @ change.ravel() if case.values.ndim == 1 else change
    gradient = abs(np.sum(in_values * in_data) / np.sum(change**2) - 1)
    return Status(int(status)), norm(x - truth) / norm(truth), gradient, False


def verdict(family, seed, solver):
    """Right means a value within 1% and a gradient within 3%."""
    judge = recovery_errors if family in (exact_weights, exact_measurements) else errors
    status, value, gradient, kink = judge(family, seed, solver)
    if status in (Status.PRECISION_LIMIT, Status.UNDETERMINED) and not np.isnan(gradient):
        return "wrong"
    if status != Status.CONVERGED:
        return status.name
    if value < 0.01 and gradient < 0.03:
        return "right"
    return "at a kink" if kink and value < 0.01 else "wrong"
