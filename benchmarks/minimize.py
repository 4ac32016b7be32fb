"""The speed of `minimize` on fit + low rank + smooth + bounds, beside other ways to solve it.

    pip install cvxpylayers pyproximal
    python -m benchmarks.minimize [layers] [pyproximal] [first] [large]

Each side gets the same precision. Ours is the default call, and a peer gets the loosest tolerance
at which its answer is within `ACCURACY` of a reference that was solved in float64 to 1e-10.
"""

import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvt
from benchmarks.common import apart, on_best_threads, once, table, timed
from jaxsvt import terms

ACCURACY, SLOPE_ACCURACY = 1e-4, 0.03
TOLERANCES = 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8
NOISE, SHARE, STIFFNESS = 0.1, 0.6, 0.5


class Case(NamedTuple):
    truth: np.ndarray
    values: np.ndarray  # Zero in the gaps.
    seen: np.ndarray
    mu: float
    high: float


def case(m: int, n: int, rank: int, dtype: Any = np.float32) -> Case:
    """Rows are smooth and bounded. `mu` is 1.5 times the spectral norm of the observed noise."""
    rng = np.random.default_rng(0)
    waves = np.cos(np.outer(np.arange(1, rank + 1), np.linspace(0, np.pi, n))) * 2**0.5
    truth, seen = rng.normal(size=(m, rank)) @ waves, rng.random((m, n)) < SHARE
    values = seen * (truth + NOISE * rng.normal(size=(m, n)))
    mu = 1.5 * NOISE * SHARE**0.5 * (m**0.5 + n**0.5)
    return Case(truth.astype(dtype), values.astype(dtype), seen, mu, 0.9 * np.abs(truth).max())


def ours(c: Case, mu: Any, stiffness: Any, tol: float | None = None) -> jaxsvt.Minimum:
    rough = terms.smooth(lambda x: stiffness / 2 * jnp.sum(jnp.diff(x) ** 2))
    model = terms.fit(c.values, c.seen), terms.low_rank(mu), rough, terms.bounds(-c.high, c.high)
    return jaxsvt.minimize(*model, tol=tol)


def distance(x: Any, reference: Any) -> float:
    return float(np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference))


def reference(c: Case) -> np.ndarray:
    with jax.enable_x64():
        return np.asarray(ours(c._replace(values=c.values.astype(float)), c.mu, STIFFNESS, 1e-10).x)


def loosest(run: Callable[[float], Any], good: Callable[[Any], bool]) -> float:
    return next(tol for tol in TOLERANCES if good(run(tol)))


def our_value(c: Case, best: np.ndarray) -> list[Any]:
    """The settings, the warm seconds and the first call's."""

    @jax.jit
    def run(c: Case) -> Any:
        return (found := ours(c, c.mu, STIFFNESS)).x, found.steps

    timing = timed(functools.partial(run, jax.device_put(c)))
    x, steps = timing.result
    settings = f"defaults, {steps} steps, error {distance(x, best):.0e}"
    return [settings, timing.seconds, timing.seconds + timing.compilation]


def layers() -> Iterator[list[Any]]:
    """Value and gradient in the two weights, at 60 x 40. cvxpylayers has only float64."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    c, x, weights = case(60, 40, 3, np.float64), cp.Variable((60, 40)), cp.Parameter(2, nonneg=True)
    cost = cp.sum_squares(cp.multiply(c.seen, x - c.values)) / 2 + weights[0] * cp.normNuc(x)
    cost += weights[1] / 2 * cp.sum_squares(cp.diff(x, axis=1))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [x >= -c.high, x <= c.high]), [weights], [x])

    def with_slopes(solve: Callable[..., Any]) -> Callable[..., Any]:
        def loss(weights: Any, tol: float) -> Any:
            return jnp.mean(((x := solve(weights, tol)) - c.truth) ** 2), x

        return jax.grad(loss, has_aux=True)

    mine = jax.jit(with_slopes(lambda w, tol: ours(c, *w, tol).x))
    theirs = with_slopes(lambda w, tol: layer(w, solver_args=dict(eps=tol))[0])
    with jax.enable_x64():
        point = jnp.array([c.mu, STIFFNESS])
        timing = timed(lambda: mine(point, None))
        slopes, best = mine(point, 1e-10)
        settings = f"defaults, error {distance(timing.result[1], best):.0e}"
        yield ["minimize", settings, timing.seconds, timing.seconds + timing.compilation]

        def good(found: Any) -> bool:
            close = np.abs(found[0] / slopes - 1).max() < SLOPE_ACCURACY
            return close and distance(found[1], best) < ACCURACY

        first = once(lambda: theirs(point, 1e-3))[1]
        tol = loosest(functools.partial(theirs, point), good)
        seconds = on_best_threads(lambda: theirs(point, tol), 2)[1]
        yield ["cvxpylayers, SCS", f"tol {tol:g}", seconds, first]


class _Arrived(Exception):
    pass


def _pyproximal_methods(c: Case) -> dict[str, Callable[..., Any]]:
    """Its splitting methods. They are given exact proximal maps, written for this model."""
    import pyproximal
    from pyproximal.optimization import primal

    shape, dtype = c.values.shape, c.values.dtype
    values, seen = c.values.ravel(), c.seen.ravel().astype(dtype)
    differences = np.diff(np.eye(shape[1], dtype=dtype), axis=0)
    laplacian = STIFFNESS * differences.T @ differences

    @functools.cache
    def smoother(tau: float) -> np.ndarray:
        return np.linalg.inv(np.eye(shape[1]) + tau * laplacian).astype(dtype)

    def operator(**methods: Callable[..., Any]) -> Any:
        # Its value would serve only a stopping rule, which is not used.
        kind = type("Operator", (pyproximal.ProxOperator,), {"__call__": lambda self, x: 0.0})
        made = kind(None, "grad" in methods)
        vars(made).update(methods)
        return made

    def bounded_fit(x: np.ndarray, tau: float) -> np.ndarray:
        tau = float(tau)
        return np.clip((x + tau * values) / (1 + tau * seen), -float(c.high), float(c.high))

    def roughness(x: np.ndarray) -> np.ndarray:
        return (x.reshape(shape) @ laplacian).ravel()

    fit, box = operator(prox=bounded_fit), pyproximal.Box(-float(c.high), float(c.high))
    nuclear = pyproximal.Nuclear(shape, float(c.mu))
    rough = operator(
        prox=lambda x, t: (x.reshape(shape) @ smoother(float(t))).ravel(), grad=roughness
    )
    both = operator(grad=lambda x: seen * (x - values) + roughness(x))
    gradient = functools.partial(primal.GeneralizedProximalGradient, x0=values)
    methods = {
        "PPXA": functools.partial(primal.PPXA, [fit, rough, nuclear], values),
        "PPXA, relaxed": functools.partial(primal.PPXA, [fit, rough, nuclear], values, eta=1.7),
        "ConsensusADMM": functools.partial(primal.ConsensusADMM, [fit, rough, nuclear], values),
    }
    for parts in ([rough], [fit, nuclear]), ([both], [box, nuclear]):
        for acceleration in None, "fista":
            name = f"GeneralizedProximalGradient ({len(methods) - 2})"
            methods[name] = functools.partial(gradient, *parts, acceleration=acceleration)
    return methods


def pyproximal() -> Iterator[list[Any]]:
    """The value at 300 x 200, in float32. The peer is stopped the moment that it arrives."""
    c = case(300, 200, 5)
    best, fewest, winner = reference(c), 200, None
    for name, method in _pyproximal_methods(c).items():
        for tau in 0.3, 0.2, 0.45, 0.13, 0.7, 0.08, 1.0, 2.0:
            errors: list[float] = []

            def watch(x: np.ndarray, errors: list[float] = errors) -> None:
                errors.append(distance(x, best.ravel()))
                if not ACCURACY < errors[-1] < 10:
                    raise _Arrived

            try:
                method(tau=tau, niter=fewest - 1, callback=watch)
            except _Arrived:
                if errors[-1] <= ACCURACY:
                    fewest, winner = len(errors), (name, method, tau)
    assert winner is not None
    name, method, tau = winner
    run = functools.partial(method, tau=tau, niter=fewest)
    yield ["minimize", *our_value(c, best)]
    yield [f"pyproximal, {name}", f"tau {tau}, {fewest} steps", on_best_threads(run, 3)[1], ""]


def _first_gradient(name: str) -> float:
    c = case(60, 40, 3)

    def loss(values: Any) -> Any:
        if name == "solve":
            return jnp.sum(jaxsvt.solve(jaxsvt.masked(values, c.seen), c.mu).x.dense() ** 2)
        return jnp.sum(ours(c._replace(values=values), c.mu, STIFFNESS).x ** 2)

    start = time.perf_counter()
    jax.jit(jax.grad(loss))(c.values).block_until_ready()
    return time.perf_counter() - start


def first() -> Iterator[list[Any]]:
    """The first `jit(grad)` at 60 x 40 in a new process, as the least of three taken in turn."""
    names = "minimize", "solve"
    runs = [[apart(_first_gradient, name) for name in names] for _ in range(3)]
    yield from ([name, "defaults", "", s] for name, s in zip(names, np.min(runs, 0), strict=True))


def large() -> Iterator[list[Any]]:
    """1000 x 1000 at rank 10, in float32. `solve` has only the fit and the low rank."""
    c = case(1000, 1000, 10)
    yield ["minimize", *our_value(c, reference(c))]
    problem = jaxsvt.masked(c.values, c.seen)
    run = jax.jit(lambda problem: jaxsvt.solve(problem, c.mu).x.dense())
    timing = timed(functools.partial(run, problem))
    yield ["solve", "defaults", timing.seconds, timing.seconds + timing.compilation]


def main() -> None:
    groups = {group.__name__: group for group in (layers, pyproximal, first, large)}
    for name in sys.argv[1:] or groups:
        table(
            str(groups[name].__doc__), ["", "settings", "warm, s", "first call, s"], groups[name]()
        )


if __name__ == "__main__":
    main()
