"""Where the kernels run and where they stand aside, and what they do under transformations."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxsvt
from jaxsvt import _native
from jaxsvt._problems.packing import Segments
from tests.native.test_sparse import all_three, assert_match, in_numpy, operands, uneven
from tests.reference import soft
from tests.spectra import gaussian


def kernels_in(text):
    return set(re.findall(r"custom_call @jaxsvt_(\w+)", text))


def everything(side, values, left, right):
    return *all_three(side, values, left, right), jaxsvt.soft_threshold(left, 1.0)


@pytest.fixture
def arguments():
    side = uneven(30, 21)
    return side, *operands(side, 30, 21, 5, np.float64)


def test_a_program_for_the_cpu_calls_them(library, arguments):
    assert jaxsvt.uses_native_kernels()
    found = kernels_in(jax.jit(everything).lower(*arguments).as_text())
    assert found == {"multiply", "multiply_transposed", "sample", "svd"}


def test_complex_data_and_exports_do_without(arguments):
    side, *arrays = arguments
    assert not kernels_in(jax.jit(everything).lower(side, *(1j * a for a in arrays)).as_text())
    exported = jax.export.export(jax.jit(lambda *a: everything(side, *a)))(*arrays)
    assert not kernels_in(exported.mlir_module())
    assert_match(exported.call(*arrays), everything(*arguments))


@pytest.mark.parametrize(("k", "turns"), [(16, []), (64, [4] * 3)])
def test_an_accelerator_gets_a_few_large_operations_of_bounded_size(k, turns):
    """At 3.6 million entries."""
    count, shaped = 250_000, jax.ShapeDtypeStruct
    side = Segments(shaped((count,), np.int32), shaped((count, 16), np.int32))
    arrays = (shaped(s, np.float32) for s in ((count, 16), (30_000, k), (30_000, k)))
    text = jax.jit(all_three).trace(side, *arrays).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("stablehlo.while") == len(turns) and "custom_call" not in text
    assert all(f"tensor<{n}x{count // n}x16xi32>" in text for n in turns)
    sizes = (np.prod([*map(int, s.split("x"))]) for s in re.findall(r"tensor<([\dx]+)x[fi]", text))
    assert max(sizes) <= 2**26


def test_derivatives_match_finite_differences(arguments):
    side, *arrays = arguments
    check_grads(jax.jit(lambda *a: all_three(side, *a)), arrays, order=2)
    shared = jax.vmap(lambda *a: all_three(side, *a), (None, 0, None))
    check_grads(jax.jit(shared), (arrays[0], np.stack([arrays[1], 1 - arrays[1]]), arrays[2]), 1)


def test_they_run_inside_shard_map(library, arguments):
    (side, values, left, right), mesh = (
        arguments,
        jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,)),
    )
    each = jax.vmap(lambda left: everything(side, values, left, right)[1:])
    fn = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x")))
    assert "svd" in kernels_in(fn.lower(left[None]).as_text())
    assert_match([a[0] for a in fn(left[None])], [*in_numpy(*arguments)[1:], soft(left, 1.0)])


def test_they_run_without_jit(arguments):
    with jax.disable_jit():
        assert_match(all_three(*arguments), in_numpy(*arguments))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.long
def test_many_threads_at_once_get_their_own_answers(batched):
    """So many calls, because few of them begin while a part of another is still to run."""
    side, batch = uneven(700, 500), gaussian(0, (200, 16, 16))
    values, left, right = operands(side, 700, 500, 16, np.float64)

    @jax.jit
    def both(c):
        def sparse(c):
            return all_three(side, c * values, c * left, right)

        found = jax.vmap(sparse)(c * jnp.arange(1.0, 4)) if batched else sparse(c)
        return *found, jaxsvt.soft_threshold(batch, c)

    def is_as_alone(i):
        return all(map(np.array_equal, both(factors[i]), alone[i]))

    factors = list(jnp.arange(1.0, 9))
    alone = [jax.device_get(both(c)) for c in factors]
    with ThreadPoolExecutor(8) as threads:
        assert all(threads.map(is_as_alone, [*range(8)] * 50))
    assert_allclose(alone[0][3][-1], soft(batch[-1], 1.0), atol=1e-12)


def test_a_wrong_shape_is_refused_and_not_read(library):
    call = jax.ffi.ffi_call("jaxsvt_sample", jax.ShapeDtypeStruct((1, 9, 16), np.float32))
    side, factor = (np.zeros((1, 2), "i"), np.zeros((1, 2, 16), "i")), np.ones((1, 3, 2), "f")
    with pytest.raises(Exception, match="wrong shape"):
        jax.block_until_ready(call(*side, factor, factor))


def test_a_library_that_fails_its_probe_is_left_alone(library, monkeypatch):
    monkeypatch.setattr(_native, "_register", lambda _: 1 / 0)
    with pytest.warns(RuntimeWarning, match="runs in pure JAX"):
        assert _native._load.__wrapped__() is None


@pytest.mark.long
def test_the_switch_forces_the_pure_route():
    code = """if True:
        import jax, jaxsvt, numpy as np
        assert not jaxsvt.uses_native_kernels()
        fn, y = jax.jit(jaxsvt.soft_threshold), np.diag([3.0, 1.0])
        assert "jaxsvt_svd" not in fn.lower(y, 2.0).as_text()
        assert np.allclose(fn(y, 2.0), np.diag([1, 0]))
    """
    settings = dict(env=os.environ | {"JAXSVT_NATIVE": "0"}, cwd=Path(__file__).parents[2])
    assert subprocess.run([sys.executable, "-c", code], **settings).returncode == 0
