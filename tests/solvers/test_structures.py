"""JAX's caches tell arguments apart by their structure."""

import itertools

import jax

from jaxsvt import AtLeast, Ball, Box, Equal, SpectralBall


def test_no_two_constraints_have_equal_structures():
    kinds = Equal(), AtLeast(), Box(1.0), Ball(1.0), SpectralBall(1.0)
    for a, b in itertools.combinations(map(jax.tree.structure, kinds), 2):
        assert a != b
    assert jax.tree.structure(Ball(1.0)) == jax.tree.structure(Ball(2.0))
