"""The acceleration on the linear iteration `v ← slope · v`, whose fixed point is zero."""

import jax.numpy as jnp
import pytest

from jaxsvt._solvers.splitting.anderson import History, extrapolate


def after_eight_steps(slope, convex):
    v = [jnp.ones(2)]
    history = History.start(v, v[0].dtype).restarted(True)
    for _ in range(8):
        v, history = extrapolate(history, [slope * v[0]], [(slope - 1) * v[0]], jnp.ones(1), convex)
    return float(jnp.abs(v[0]).max())


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("slope", [0.9, -1.1])
@pytest.mark.long
def test_a_slow_drift_and_a_growing_oscillation_both_end(slope, convex):
    assert after_eight_steps(slope, convex) < 1e-6


@pytest.mark.long
def test_it_is_not_drawn_to_a_saddle():
    assert after_eight_steps(1.01, convex=False) == pytest.approx(1.01**8)
