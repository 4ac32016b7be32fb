"""What a first call compiles, and that a second process finds it on disk."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxsvt._base import optimisation
from tests.manual import examples

PROGRAM = """
import sys, jax, numpy as np, jaxsvt
exec(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rsplit("/", 1)[1]))
rng = np.random.default_rng(int(sys.argv[2]))
y = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 300)) + rng.normal(0, 0.1, (400, 300))
y[rng.random(y.shape) < 0.5] = np.nan
jaxsvt.complete(y).filled
layer = lambda y: jaxsvt.solve(jaxsvt.masked(y), 1.0).x.dense().sum()
layer(y[:12, :9]), jax.jit(jax.grad(layer))(y[:12, :9])
jaxsvt.map_singular_values(np.ones((4, 3)), lambda s: rng.random() * np.ones(3) * s)
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.long
def test_a_second_process_compiles_nothing_with_the_cache_on_disk(tmp_path):
    setting = examples("scaling.md", "py")[-1].replace('"/path/to/cache"', repr(str(tmp_path)))

    def run(seed):
        command = [sys.executable, "-c", PROGRAM, setting, seed]
        environment = {k: v for k, v in os.environ.items() if "_CACHE_" not in k}
        environment["PYTHONHASHSEED"] = seed
        out = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment)
        return [*map(int, out.split())]

    (_, compiled), (hits, misses) = run("1"), run("2")
    assert compiled > 5 and hits >= compiled and misses == 0


def test_options_are_only_for_an_outermost_call_and_where_the_user_has_not_chosen(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    a, seen, takes = jax.numpy.ones(8), [], optimisation.takes_options
    assert takes([a, a[:2], 1.0], 8) and not takes([a], 7) and not takes([a, np.ones(9)], 9)
    jax.jit(lambda: seen.append(takes([a], 8)))()
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert [*seen, takes([a], 8)] == [False, False]


@pytest.mark.long
def test_the_import_needs_no_package_metadata():
    """As in a frozen application."""
    program = """
import importlib.metadata as metadata, chex, jax, jaxtyping, optax
def missing(name):
    raise metadata.PackageNotFoundError(name)
metadata.version = metadata.distribution = missing
import jaxsvt
assert jaxsvt.soft_threshold([[3.0]], 1.0) == 2
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])
