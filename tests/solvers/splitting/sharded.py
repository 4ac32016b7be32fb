"""`minimize` on four simulated devices. It is a program, as JAX fixes their number at its start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

from jaxsvt import minimize, terms


def layer(values, weights):
    ridge = terms.smooth(lambda x: jnp.sum(weights * jnp.diff(x) ** 2))
    return minimize(terms.fit(values), terms.low_rank(1.0), ridge, terms.bounds(-2, 2)).x


def main():
    jax.config.update("jax_num_cpu_devices", 4)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4, 16, 2)) @ rng.normal(size=(4, 2, 12))
    values = np.where(rng.random(values.shape) < 0.7, values, np.nan).astype("f")
    weights = rng.uniform(0, 0.2, (4, 16, 11)).astype("f")
    slope = jax.grad(lambda *args: jnp.sum(layer(*args) ** 2))
    answers, gradient = jax.vmap(layer)(values, weights), jax.jit(slope)(values[0], weights[0])

    for kind in AxisType.Auto, AxisType.Explicit:
        mesh, spec = jax.make_mesh((4,), ("rows",), (kind,)), PartitionSpec("rows")
        rows = jax.device_put((values[0], weights[0]), NamedSharding(mesh, spec))
        for found, expected in (layer(*rows), answers[0]), (jax.jit(slope)(*rows), gradient):
            assert_allclose(found, expected, atol=1e-3)
            assert found.addressable_shards[0].data.shape == (4, 12)
        with jax.set_mesh(mesh):
            assert_allclose(jax.jit(layer)(*rows), answers[0], atol=1e-3)
        batch = jax.device_put((values, weights), NamedSharding(mesh, spec))
        assert_allclose(jax.jit(jax.vmap(layer))(*batch), answers, atol=1e-3)
    ridge = terms.smooth(lambda x: jnp.sum(jnp.diff(x) ** 2))
    plain = jax.jit(jax.vmap(jax.grad(lambda v: jnp.sum(minimize(terms.fit(v), ridge).x ** 2))))
    assert_allclose(plain(batch[0]), plain(values), atol=1e-3)
    apart = jax.shard_map(jax.vmap(layer), mesh=mesh, in_specs=spec, out_specs=spec)
    assert_allclose(jax.jit(apart)(*batch), answers, atol=1e-3)


if __name__ == "__main__":
    main()
