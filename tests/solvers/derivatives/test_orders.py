"""Second derivatives, in every order of forward and reverse mode."""

import itertools

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxsvt
from tests.layers import Inputs, inputs, layer
from tests.spectra import slope

SOLVERS = {
    "linear": ("linear", jaxsvt.solve),
    "offsets": ("entries", lambda p, a, **kw: jaxsvt.solve(p, a, offsets=True, max_rank=4, **kw)),
    "rpca": ("masked", lambda p, a, **kw: jaxsvt.rpca(p, lam=0.4 * a, **kw)),
    "ball": ("masked", lambda p, a, **kw: jaxsvt.svt(p, tau=2.0, constraint=jaxsvt.Ball(a), **kw)),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", SOLVERS)
def test_every_order_of_modes_matches_differences(name):
    p, fn = inputs(noise=0.5), layer(*SOLVERS[name], tol=1e-12, max_steps=100_000)

    @jax.jit
    def loss(t):
        return jnp.sum(jnp.sin(fn(Inputs(p.values, p.weights**t, t * t))[0]))

    gradient = jax.jit(jax.grad(loss))
    expected = slope(lambda t: gradient(1.0 + t), 1e-5)
    for outer, inner in itertools.product((jax.jacfwd, jax.jacrev), repeat=2):
        assert_allclose(jax.jit(outer(inner(loss)))(1.0), expected, rtol=1e-4)
