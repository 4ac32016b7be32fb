"""Every solver and its gradient lowers for GPUs and TPUs. Nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax import huber_loss

import jaxsvt
from tests.layers import LARGE, SMALL, Inputs, inputs, layer

pytestmark = pytest.mark.long


def constrained(problem, size, **keywords):
    parts = jaxsvt.AtLeast(), jaxsvt.Box(size), jaxsvt.Ball(size), jaxsvt.SpectralBall(size)
    convex = jaxsvt.Convex(lambda x: jnp.trace(x.T @ x) - size)
    return jaxsvt.svt(problem, constraint=(*parts, convex), **keywords)


SOLVERS = {
    "solve": jaxsvt.solve,
    "offsets": lambda problem, mu, **keywords: jaxsvt.solve(problem, mu, offsets=True, **keywords),
    "fpc": lambda problem, mu, **keywords: jaxsvt.fpc(problem, mu, debias=True, **keywords),
    "svt": lambda problem, tau, **keywords: jaxsvt.svt(problem, tau=tau, **keywords),
    "cones": constrained,
    "bregman": lambda problem, mu, **keywords: jaxsvt.bregman(problem, mu=mu, **keywords),
    "alm": lambda problem, mu, **keywords: jaxsvt.alm(problem, mu=mu, **keywords),
    "rpca": lambda problem, lam, **keywords: jaxsvt.rpca(problem, lam=lam, **keywords),
    "huber": lambda problem, mu, **keywords: jaxsvt.solve(problem, mu, loss=huber_loss, **keywords),
    "asvt": lambda problem, _, **keywords: jaxsvt.asvt(problem, **keywords),
    "fpca": lambda problem, _, **keywords: jaxsvt.fpca(problem, jax.random.key(0), **keywords),
}


def lowered(fn, *args):
    """The module for both platforms. Export itself refuses a host callback."""
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        return jax.export.export(jax.jit(fn), platforms=["cuda", "tpu"])(*args).mlir_module()


def assert_ready(module):
    assert "callback" not in "".join(re.findall(r"custom_call @(\w+)", module))
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def value_and_gradient(name, kind, shape, **keywords):
    fn = layer(kind, SOLVERS[name], **keywords)
    p = Inputs(*map(np.float32, inputs(shape)))
    return lowered(jax.value_and_grad(lambda p: fn(p)[0].sum()), p)


@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_and_its_implicit_gradient_lower(name):
    kind = {"solve": "entries", "svt": "linear"}.get(name, "masked")
    assert_ready(value_and_gradient(name, kind, LARGE, max_rank=4))


@pytest.mark.parametrize(
    ("name", "shape", "method"), [("fpc", LARGE, "svd"), ("alm", SMALL, "newton")]
)
def test_unrolled_gradients_lower(name, shape, method):
    keywords = {"grad": "unrolled", "max_rank": 4, "method": method}
    assert_ready(value_and_gradient(name, "masked", shape, **keywords))


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_operators_and_their_gradients_lower(dtype):
    def loss(y, tau):
        x = jaxsvt.soft_threshold(y, tau) + jaxsvt.hard_threshold(y, tau, method="newton")
        return jaxsvt.nuclear_norm(x).sum()

    args = np.ones((3, *SMALL), dtype), np.float32(1)
    assert_ready(lowered(loss, *args))
    assert_ready(lowered(jax.grad(loss, (0, 1)), *args))


def test_only_progress_calls_the_host():
    for progress in (False, True):
        fn = layer("masked", jaxsvt.solve, progress=progress)
        assert ("callback" in str(jax.make_jaxpr(fn)(inputs()))) == progress
