"""What `make test-device` checks and `benchmarks.device` times: one call of each kind.

Each is a function of the left factor of its data, so that a gradient has a meaning even for the
solvers that need data of exactly low rank. Each has a reference in float64, in NumPy alone.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvt
from jaxsvt import terms

RANK = 3
NOISE = 0.1
BOUND = 2.5  # It cuts off about an eighth of the entries.


class Data(NamedTuple):
    """A matrix of low rank, or a stack of them, with noise, a mask and a few gross errors."""

    left: np.ndarray
    right: np.ndarray
    noise: np.ndarray
    seen: np.ndarray
    spikes: np.ndarray

    @classmethod
    def draw(cls, *shape: int, fraction: float = 0.6) -> "Data":
        rng = np.random.default_rng(0)
        *stack, m, n = shape
        return cls(
            left=rng.standard_normal((*stack, m, RANK), np.float32),
            right=rng.standard_normal((*stack, RANK, n), np.float32),
            noise=NOISE * rng.standard_normal(shape, np.float32),
            seen=rng.random(shape) < fraction,
            spikes=np.float32(10 * (rng.random(shape) < 0.02)),
        )

    @property
    def mu(self) -> float:
        """Twice the spectral norm of the noise, so that the answer has the rank of the data."""
        return 2 * NOISE * sum(side**0.5 for side in self.seen.shape[-2:])

    def exact(self, left: Any) -> Any:
        # Accelerators round the factors of a plain product, which would spoil its rank.
        return (left[..., None] * self.right[..., None, :, :]).sum(-2)

    def noisy(self, left: Any) -> Any:
        return self.exact(left) + self.noise


class Workload(NamedTuple):
    name: str
    data: Data
    run: Callable[[Any], Any]  # From the left factor to a matrix, and whether it converged.
    reference: Callable[[np.ndarray], np.ndarray]


def soft(y: np.ndarray, tau: float) -> np.ndarray:
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    return u * np.maximum(s - tau, 0)[..., None, :] @ vt


def hard(y: np.ndarray, tau: float) -> np.ndarray:
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    return u * np.where(s > tau, s, 0)[..., None, :] @ vt


def minimiser(data: Data, left: np.ndarray, bound: float = np.inf) -> np.ndarray:
    """Of fit + nuclear norm within bounds, by Douglas–Rachford splitting with exact steps."""
    values = data.noisy(left)
    step = 3.0  # Any positive step converges. This one is quick on these data.
    z = np.zeros_like(values)
    for _ in range(20_000):
        x = np.clip((z + step * data.seen * values) / (1 + step * data.seen), -bound, bound)
        change = soft(2 * x - z, step * data.mu) - x
        z += 1.5 * change
        if np.abs(change).max() < 1e-10:
            return x
    raise RuntimeError("The reference did not converge.")


def _operators(whole: Data, stack: Data) -> Iterator[Workload]:
    def workload(name: str, data: Data, fn: Any, reference: Any = soft, **options: Any) -> Workload:
        return Workload(
            name,
            data,
            lambda left: (fn(data.noisy(left), data.mu, **options), True),
            lambda left: reference(data.noisy(left), data.mu),
        )

    yield workload("soft_threshold", whole, jaxsvt.soft_threshold)
    yield workload("soft_threshold, max_rank", whole, jaxsvt.soft_threshold, max_rank=8)
    yield workload("soft_threshold, newton", whole, jaxsvt.soft_threshold, method="newton")
    yield workload("soft_threshold, a stack", stack, jaxsvt.soft_threshold)
    yield workload("hard_threshold", whole, jaxsvt.hard_threshold, hard)


def _answer(found: Any) -> tuple[Any, Any]:
    return found.x.dense() if isinstance(found.x, jaxsvt.LowRank) else found.x, found.converged


def _penalised(whole: Data, stack: Data, sparse: Data) -> Iterator[Workload]:
    def dense(solver: Any, mu: float, values: Any, seen: Any) -> Any:
        return _answer(solver(jaxsvt.masked(values, seen), mu))

    def bounded(mu: float, values: Any, seen: Any) -> Any:
        model = terms.fit(values, seen), terms.low_rank(mu), terms.bounds(-BOUND, BOUND)
        return _answer(jaxsvt.minimize(*model))

    def scattered(mu: float, values: Any, seen: np.ndarray) -> Any:
        problem = jaxsvt.entries(*np.nonzero(seen), values[seen], seen.shape)
        return _answer(jaxsvt.solve(problem, mu))

    def workload(name: str, data: Data, fn: Any, bound: float = np.inf) -> Workload:
        call = functools.partial(fn, data.mu)
        call = jax.vmap(call) if data is stack else call
        reference = functools.partial(minimiser, data, bound=bound)
        return Workload(name, data, lambda left: call(data.noisy(left), data.seen), reference)

    yield workload("solve", whole, functools.partial(dense, jaxsvt.solve))
    yield workload("solve, sparse", sparse, scattered)
    yield workload("solve, a batch", stack, functools.partial(dense, jaxsvt.solve))
    yield workload("fpc", whole, functools.partial(dense, jaxsvt.fpc))
    yield workload("minimize", whole, bounded, BOUND)
    yield workload("minimize, a batch", stack, bounded, BOUND)


def _exact(data: Data) -> Iterator[Workload]:
    """These have enough entries to recover the matrix, which is then its own reference."""

    def workload(name: str, solver: Any, errors: Any = 0) -> Workload:
        def run(left: Any) -> Any:
            return _answer(solver(jaxsvt.masked(data.exact(left) + errors, data.seen)))

        return Workload(name, data, run, data.exact)

    for name in "svt", "bregman", "alm", "asvt":
        yield workload(name, getattr(jaxsvt, name))
    yield workload("fpca", lambda problem: jaxsvt.fpca(problem, jax.random.key(0)))
    yield workload("rpca", jaxsvt.rpca, data.spikes)


def workloads(shape: tuple[int, int], stack: tuple[int, int, int]) -> list[Workload]:
    """On one matrix of this `shape`, and on a `stack` of small ones."""
    whole = Data.draw(*shape)
    many = Data.draw(*stack)
    sparse = Data.draw(*shape, fraction=min(0.5, 12 * RANK / min(shape)))
    return [*_operators(whole, many), *_penalised(whole, many, sparse), *_exact(whole)]


def with_gradient(workload: Workload, weights: np.ndarray) -> Callable[[Any], Any]:
    """The gradient of a weighted sum of the answer, beside what `workload.run` returns."""

    def loss(left: Any) -> Any:
        x, converged = workload.run(left)
        return jnp.sum(weights * x), (x, converged)

    return jax.jit(jax.grad(loss, has_aux=True))


def describe_backend() -> str:
    kernels = "with" if jaxsvt.uses_native_kernels() else "without"
    return (
        f"JAX {jax.__version__} on {jax.default_backend()} ({jax.devices()[0].device_kind}), "
        f"float32, {kernels} the C++ kernels"
    )
