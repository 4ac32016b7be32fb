"""The programs that JAX would give other devices. A TPU's can run on the CPU.

That is evidence about the algorithm, such as its tolerance of a rougher SVD, and not about a TPU.
"""

import re

import jax
import numpy as np
import pytest

import jaxsvt
from jaxsvt import terms
from tests.reference import error, gaps, low_rank, soft
from tests.solvers.engine.test_export import SOLVERS
from tests.sweeps import sweep

TRUTH = low_rank((70, 30), 2)
VALUES = np.float32(gaps(TRUTH, 0.7))
NOISY = VALUES + np.float32(0.1 * np.random.default_rng(5).normal(size=TRUTH.shape))
RUNS = {
    "solve": lambda v: SOLVERS["solve"](jaxsvt.masked(v), 1.0),
    "descent": lambda v: SOLVERS["solve"](jaxsvt.masked(v), 1.0, max_rank=20),
    "offsets": lambda v: SOLVERS["offsets"](jaxsvt.masked(v), 1.0),
    "huber": lambda v: SOLVERS["huber"](jaxsvt.masked(v), 1.0),
    "fpc": lambda v: jaxsvt.fpc(jaxsvt.masked(v), 1.0),
    "ball": lambda v: jaxsvt.svt(jaxsvt.masked(v), constraint=jaxsvt.Ball(4.0)),
    "minimize": lambda v: jaxsvt.minimize(terms.fit(v), terms.low_rank(1.0), terms.bounds(-3, 3)),
}
EXACT = {
    **{n: getattr(jaxsvt, n) for n in ("svt", "bregman", "alm", "asvt", "rpca")},
    "fpca": lambda problem: jaxsvt.fpca(problem, jax.random.key(0)),
}


@pytest.fixture(autouse=True)
def in_32_bits():
    with jax.enable_x64(False):
        yield


def as_on_a_tpu(fn, *args):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(jax.jit(fn), platforms=["tpu"], disabled_checks=anywhere)(*args)
    return jax.jit(exported.call)


@pytest.mark.parametrize("name", RUNS | EXACT)
@pytest.mark.long
@pytest.mark.sweep_except("solve", "descent", "minimize", "svt", "fpca", "rpca")
def test_each_solver_gives_its_answer_on_the_cpu(name):
    values = NOISY if name in RUNS else VALUES

    def run(values):
        found = RUNS[name](values) if name in RUNS else EXACT[name](jaxsvt.masked(values))
        return found.x if name == "minimize" else found.x.dense(), found.status

    (found, status), (expected, _) = as_on_a_tpu(run, values)(values), run(values)
    assert status == jaxsvt.Status.CONVERGED and error(found, np.asarray(expected)) < 5e-4


@pytest.mark.parametrize("shape", [(40, 30), (200, 100)])
@pytest.mark.long_except("shape0")
def test_thresholding_does_not_depend_on_the_units(shape):
    y = np.float32(np.random.default_rng(0).normal(size=shape))
    threshold = as_on_a_tpu(jaxsvt.soft_threshold, y, np.float32(1))
    for unit in np.float32([1e-20, 1, 1e20]):
        assert error(threshold(y * unit, 5 * unit) / unit, soft(y, 5)) < 1e-4


def layer(values):
    return jaxsvt.solve(jaxsvt.masked(values), 1.0).x.dense()


@pytest.mark.parametrize("shape", [(3, 1000, 20), (3, 20, 1000)])
@pytest.mark.long
def test_for_cuda_a_thin_matrix_has_no_square_factor(shape):
    values = jax.ShapeDtypeStruct(shape, np.float32)
    module = jax.export.export(jax.jit(jax.vmap(layer)), platforms=["cuda"])(values).mlir_module()
    assert "1000x20x" in module or "20x1000x" in module
    assert not re.findall("1000x1000x", module)


@pytest.mark.parametrize("shape", [(70, 5), (5, 70)])
def test_the_svd_for_cuda_matches_numpy(shape):
    y = np.complex64(low_rank(shape, 3) + 1j * low_rank(shape, 1, seed=1))
    u, s, v = map(np.asarray, jaxsvt._base.lapack._svd_by_qr(y))
    np.testing.assert_allclose(s, np.linalg.svdvals(y), atol=1e-4)
    np.testing.assert_allclose(u * s @ v.conj().T, y, atol=1e-4)


@pytest.mark.parametrize("name", sweep([("solve",), ("fpc",), ("minimize",)]))
def test_a_batch_of_any_size_exports(name):
    def run(values):
        found = RUNS[name](values)
        return found.x if name == "minimize" else found.x.dense()

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 70, 30"), np.float32)
    exported, values = jax.export.export(jax.jit(jax.vmap(run)))(shape), np.stack([NOISY, -NOISY])
    assert error(exported.call(values)[1], -np.asarray(run(NOISY))) < 1e-4
