"""Each kernel runs at every vector width that this CPU has, and as its twin in pure JAX."""

import os
import shutil

import jax
import pytest

from jaxsvt import _native


@pytest.fixture
def library():
    """Where it could have been built, it must be there."""
    if os.environ.get("JAXSVT_NATIVE") == "0" or not shutil.which("g++"):
        pytest.skip("The kernels are switched off, or there is no compiler.")
    assert _native.library() is not None
    return _native.library()


@pytest.fixture(params=[16, 32, 64, "pure"])
def route(request):
    """A `jit` whose programs take this route."""
    if request.param == "pure":

        def exported(fn):
            return lambda *a: jax.export.export(jax.jit(fn))(*a).call(*a)

        yield exported
        return
    library = request.getfixturevalue("library")
    available = library.jaxsvt_choose_vectors(request.param) == request.param
    request.addfinalizer(lambda: library.jaxsvt_choose_vectors(64))
    if not available:
        pytest.skip("This CPU has no such vectors.")
    yield jax.jit
