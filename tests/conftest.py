"""Settings for the whole suite. A test of 32-bit mode uses `with jax.enable_x64(False)`."""

import os

# OpenBLAS reads this once, as it loads. Its idle threads spin and would starve XLA's.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
