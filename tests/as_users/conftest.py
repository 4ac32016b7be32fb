import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def default_precision():
    with jax.enable_x64(False):
        yield
