"""Settings for the whole suite. A test of 32-bit mode uses `with jax.enable_x64(False)`."""

import os
from importlib.metadata import version

# OpenBLAS reads this once, as it loads. Its idle threads spin and would starve XLA's.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
# The problems here are small, so optimising their code takes far longer than running it.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
if version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)

for name, cases in (("long", 600), ("quick", 20)):
    hypothesis.settings.register_profile(
        name,
        max_examples=cases,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
        suppress_health_check=[hypothesis.HealthCheck.too_slow],
    )


def pytest_configure(config):
    hypothesis.settings.load_profile(config.getoption("--hypothesis-profile") or "quick")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Thousands of programs would otherwise hold gigabytes, and run out of memory mappings."""
    yield
    jax.clear_caches()
