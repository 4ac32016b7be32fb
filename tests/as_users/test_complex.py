"""Complex data in 32-bit mode, at the default tolerances and under strict promotion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvt
from tests.reference import complex_normal

RNG = np.random.default_rng(0)
SHAPE = M, N = 30, 24
U, V = (np.linalg.qr(complex_normal(RNG, size, N))[0] for size in SHAPE)
SLOW = U * (30 / np.arange(1, N + 1)) @ V.conj().T
MASK, PROBE = RNG.random(SHAPE) < 0.6, complex_normal(RNG, M, N)
SOLVERS = {
    "solve": lambda problem: jaxsvt.solve(problem, 2.0),
    "offsets": lambda problem: jaxsvt.solve(problem, 2.0, offsets=True),
    "fpc": lambda problem: jaxsvt.fpc(problem, 2.0),
    "svt": lambda problem: jaxsvt.svt(problem, tau=30.0, constraint=jaxsvt.Box(0.3)),
    "rpca": jaxsvt.rpca,
}


def apart(found, expected):
    return np.linalg.norm(np.asarray(found) - np.asarray(expected)) / np.linalg.norm(expected)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.long
@pytest.mark.sweep_except("solve", "svt", "rpca")
def test_a_slow_spectrum_under_a_large_mean_comes_out_as_in_double_precision(name):
    def score(values):
        solution = SOLVERS[name](jaxsvt.masked(values, MASK))
        x = solution.x.dense()
        return jnp.sum(x * PROBE.astype(x.dtype)).real, (x, solution.converged)

    slope = jax.jit(jax.grad(score, has_aux=True))
    for mean in (0, 60 + 80j):
        with jax.numpy_dtype_promotion("strict"):
            gradient, (x, converged) = slope(SLOW + mean)
        with jax.enable_x64(True):
            sharp, (exact, _) = jax.device_get(slope(SLOW + mean))
        assert converged and x.dtype == gradient.dtype == np.complex64
        assert apart(x - mean, exact - mean) < 1e-3
        assert apart(gradient, sharp) < 1e-2


@pytest.mark.long
def test_a_batch_of_fourier_problems_is_recovered():
    truth = complex_normal(RNG, 2, M, 1) @ complex_normal(RNG, 2, 1, N)

    def measure(x):
        return jnp.fft.fft2(x, norm="ortho")[MASK]

    def recover(x):
        return jaxsvt.alm(jaxsvt.linear(measure, measure(x), SHAPE)).x.dense()

    assert apart(jax.jit(jax.vmap(recover))(truth), truth) < 1e-3
