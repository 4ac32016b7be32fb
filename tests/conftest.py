"""Settings for the whole suite.

Most tests run in 64-bit mode, where finite differences are sharp, and without XLA's optimiser,
which takes far longer than their small problems do. Those in `as_users/` run in 32-bit mode, and
`make test` gives them a process of their own in which XLA is left as it is.

A run compiles each program once: its workers and their subprocesses share JAX's cache on disk.
"""

import gc
import os
import tempfile
import warnings
from importlib.metadata import version

# OpenBLAS reads this once, as it loads. Its idle threads spin and would starve XLA's.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402
import threadpoolctl  # noqa: E402

# A pytest plugin may have loaded NumPy before this file ran.
threadpoolctl.threadpool_limits(1, "blas")

FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",  # The other cores have workers of their own.
]
if version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")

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


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="leave XLA's optimiser on")
    parser.addoption("--cases", type=int, default=40, help="of the seeded test of gradients")


def share_compiled_code(config):
    """In a directory that lasts for this run, unless the environment names one.

    JAX writes without a lock. One who reads half an entry warns, and compiles it again.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        directory = tempfile.TemporaryDirectory(prefix="jaxsvt-")
        config.add_cleanup(directory.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = directory.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_configure(config):
    share_compiled_code(config)
    if not config.getoption("--optimised"):
        os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])
    jax.config.update("jax_enable_x64", True)
    # Tracing makes millions of small objects, and a source location for each operation.
    gc.set_threshold(200_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    hypothesis.settings.load_profile(config.getoption("--hypothesis-profile") or "quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the cases of a test that its `long_except` or `sweep_except` does not name."""
    named = set()
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("long")  # Each docstring's example compiles programs of its own.
        for name in "long", "sweep":
            if marker := item.get_closest_marker(f"{name}_except"):
                named |= {f"{item.originalname}[{case}]" for case in marker.args}
                if item.callspec.id not in marker.args:
                    item.add_marker(name)
    unknown = named - {item.name for item in items}
    if unknown and not any("[" in argument for argument in config.args):
        warnings.warn(f"Marks name cases that do not exist: {sorted(unknown)}", stacklevel=1)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Thousands of programs would otherwise hold gigabytes, and run out of memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def compiled(monkeypatch):
    """A list that grows with each program compiled or read from disk. None is evicted."""
    events = []

    def listen(name, *_, **__):
        events.extend([name] * ("backend_compile" in name))

    for limit in "_MOST_NEW", "_MOST":
        monkeypatch.setattr(f"jaxsvt._base.programs.{limit}", 10**6)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
