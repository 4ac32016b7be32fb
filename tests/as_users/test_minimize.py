"""`minimize` with XLA's optimiser, which chooses the layouts that FFTs and LAPACK must share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt import maps, minimize, terms
from tests.reference import soft


@pytest.mark.long
def test_the_tubal_nuclear_norm_and_its_slope_against_the_closed_form():
    values = np.random.default_rng(0).normal(size=(5, 4, 6))

    def closed_form(mu):
        slices = [soft(a, 6 * mu) for a in np.moveaxis(np.fft.fft(values), -1, 0)]
        return np.fft.ifft(np.stack(slices, -1)).real

    def loss(mu):
        found = minimize(terms.fit(values), terms.low_rank(mu, of=maps.tubes()))
        return jnp.sum(found.x**2), found

    slope, found = jax.jit(jax.grad(loss, has_aux=True))(0.5)
    assert found.converged
    assert_allclose(found.x, closed_form(0.5), atol=1e-5)
    up, down = (np.sum(closed_form(0.5 + h) ** 2) for h in (1e-5, -1e-5))
    assert_allclose(slope, (up - down) / 2e-5, rtol=1e-3)
