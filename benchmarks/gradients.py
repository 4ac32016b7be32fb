"""The cost of a gradient beside the value, and agreement with cvxpylayers.

python -m benchmarks.gradients
"""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvt
from benchmarks.common import freedom, instance, once, peak_memory, table


def _compare(loss: Callable[..., Any], *args: Any, repeats: int = 5) -> list[float]:
    """Best seconds of the value and of value and gradient, taken in turns, and their ratio."""
    calls = [
        jax.jit(fn).lower(*args).compile()
        for fn in (loss, jax.value_and_grad(loss, (0, 1), has_aux=True))
    ]
    runs = [[once(lambda fn=fn: fn(*args)) for fn in calls] for _ in range(repeats)]
    (_, converged), gradient = runs[0][1][0]
    if not (converged.all() and all(np.isfinite(g).all() for g in gradient)):
        raise RuntimeError("The solve or its gradient failed.")
    value, both = (min(run[i][1] for run in runs) for i in (0, 1))
    return [value, both, both / value]


def _held_out(n: int, rank: int, sparse: bool, repeats: int = 5) -> list[float]:
    """The error at 100,000 random positions, differentiated in the values and in `mu`."""
    data = instance(n, rank, 6 * freedom(n, rank), noise=0.1)
    rows, cols = np.random.default_rng(1).integers(n, size=(2, 100_000))
    truth = np.einsum("ek,ek->e", data.left[rows], data.right[cols]).astype(np.float32)
    # Twice the spectral norm of the noise, so that the answer has the true rank.
    mu = np.float32(0.1 * rank**0.5 * 4 * (n * data.fraction) ** 0.5)

    def loss(values: Any, mu: Any, pattern: Any, rows: Any, cols: Any, truth: Any) -> Any:
        problem = pattern.with_values(values) if sparse else jaxsvt.masked(values)
        solution = jaxsvt.solve(problem, mu)
        return jnp.mean((solution.x.at(rows, cols) - truth) ** 2), solution.converged

    values, pattern = (data.values, data.entries()) if sparse else (data.with_gaps(), None)
    args = jax.device_put((values, mu, pattern, rows, cols, truth))
    return _compare(loss, *args, repeats=repeats)


def _batch(count: int, n: int) -> list[float]:
    rng = np.random.default_rng(0)
    truth = np.float32(rng.standard_normal((count, n, 3)) @ rng.standard_normal((count, 3, n)))
    values = truth + np.float32(0.1 * rng.standard_normal(truth.shape))
    values[rng.random(truth.shape) < 0.5] = np.nan

    def loss(values: Any, mu: Any, truth: Any) -> Any:
        solution = jax.vmap(lambda v: jaxsvt.solve(jaxsvt.masked(v), mu))(values)
        return jnp.mean((solution.x.dense() - truth) ** 2), solution.converged

    return _compare(loss, *jax.device_put((values, np.float32(1), truth)), repeats=3)


def costs() -> Iterator[list[Any]]:
    # The peak is that of the whole process so far, so the row that it matters for comes first.
    yield ["30,000 x 30,000, entries", *_held_out(30_000, 10, True, repeats=1), peak_memory()]
    yield ["1,000 x 1,000, masked", *_held_out(1000, 10, False), ""]
    yield ["256 of 32 x 32, masked", *_batch(256, 32), ""]


def agreement(m: int = 9, n: int = 7) -> Iterator[list[Any]]:
    """Relative differences of the gradients in the values, the weights and `mu`."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, root, b = cp.Variable((m, n)), cp.Parameter((m, n)), cp.Parameter((m, n))
    penalty = cp.Parameter(nonneg=True)
    objective = penalty * cp.normNuc(x) + cp.sum_squares(cp.multiply(root, x) - b) / 2
    layer = CvxpyLayer(cp.Problem(cp.Minimize(objective)), [root, b, penalty], [x])

    def theirs(values: Any, weights: Any, mu: Any, mask: Any, c: Any) -> Any:
        root = mask * jnp.sqrt(weights)
        settings = {"eps": 1e-10, "max_iters": 100_000, "mode": "dense"}
        return jnp.sum(c * layer(root, root * values, mu, solver_args=settings)[0])

    def ours(values: Any, weights: Any, mu: Any, mask: Any, c: Any) -> Any:
        return jnp.sum(c * jaxsvt.solve(jaxsvt.masked(values, mask * weights), mu).x.dense())

    gradients = jax.jit(jax.grad(ours, (0, 1, 2))), jax.grad(theirs, (0, 1, 2))
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values = rng.standard_normal((m, 2)) @ rng.standard_normal((2, n))
        values += 0.1 * rng.standard_normal((m, n))
        mask, c = rng.random((m, n)) < 0.7, rng.standard_normal((m, n))
        args = jax.tree.map(jnp.asarray, (values, 1 + rng.random((m, n)), 1.0, mask, c))
        pairs = zip(*(gradient(*args) for gradient in gradients), strict=True)
        yield [seed, *(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs)]


def main() -> None:
    with jax.enable_x64(False):
        header = ["problem", "value, s", "value and gradient, s", "ratio", "peak memory, GB"]
        table("The cost of differentiating `solve` (float32)", header, costs())
    if importlib.util.find_spec("cvxpylayers") is None:
        print("\nFor the comparison with cvxpylayers: pip install cvxpylayers")
        return
    with jax.enable_x64(True):
        title = "Relative difference from the gradients of cvxpylayers (9 x 7, float64)"
        table(title, ["seed", "values", "weights", "mu"], agreement())


if __name__ == "__main__":
    main()
