"""Settings for the whole suite. A test of 32-bit mode uses `with jax.enable_x64(False)`."""

import os

# OpenBLAS reads this once, as it loads. Its idle threads spin and would starve XLA's.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import hypothesis  # noqa: E402
import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
# The problems here are small, so compiling takes most of the time. This halves it.
jax.config.update("jax_disable_most_optimizations", True)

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
