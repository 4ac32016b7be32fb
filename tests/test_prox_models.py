"""`nuclear_prox` on the parameters that real networks have."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxsvt import nuclear_prox
from tests.spectra import gaussian, reference
from tests.test_prox import TARGET, once, train


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_steps_below_the_rounding_of_half_precision_add_up(dtype):
    params = {"w": jnp.asarray(TARGET, dtype), "wide": TARGET, "bias": jnp.ones(4, dtype)}
    found = train(nuclear_prox(1.0, 1e-3), params, lambda p: 0 * p["wide"].sum(), 1000)
    assert found["w"].dtype == dtype
    expected = reference(np.asarray(params["w"], float), 1.0)
    assert_allclose(np.asarray(found["w"], float), expected, rtol=jnp.finfo(dtype).eps, atol=5e-4)
    assert_allclose(found["wide"], reference(TARGET, 1.0), atol=1e-10)


def test_biases_and_scales_with_two_axes_are_left_alone():
    matrix = gaussian(1, (2, 4))
    params = {
        "query": {"kernel": gaussian(2, (8, 2, 4)), "bias": matrix},
        "value": {"bias": {"value": matrix}, "kernel": {"value": matrix}},
        "norm": {"scale": matrix},
        "bias_net": {"kernel": matrix, "output_bias": [matrix]},
    }
    moved = jax.tree.map(np.subtract, once(nuclear_prox(1.0, 0.1), params), params)
    paths = [path for path, change in jax.tree.leaves_with_path(moved) if change.any()]
    names = [jax.tree_util.keystr(path, simple=True, separator="/") for path in paths]
    assert names == ["bias_net/kernel", "value/kernel/value"]
    chosen = once(nuclear_prox(1.0, 0.1, mask=True), {"bias": matrix})
    assert_allclose(chosen["bias"], reference(matrix, 0.1), atol=1e-12)


def test_freezing_goes_after_it():
    frozen = optax.masked(optax.set_to_zero(), {"old": True, "new": False})
    optimiser = optax.chain(optax.sgd(0.5), nuclear_prox(2.0, 0.5), frozen)
    found = once(optimiser, {"old": TARGET, "new": TARGET})
    assert_allclose(found["old"], TARGET)
    assert_allclose(found["new"], reference(TARGET, 1.0), atol=1e-12)
