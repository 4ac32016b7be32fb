"""What a first call compiles, and that a second process finds it on disk."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsvt
from jaxsvt._base import haste
from tests.reference import gaps, low_rank

PROGRAM = """
import sys, jax, numpy as np, jaxsvt
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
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
    def run(seed):
        command = [sys.executable, "-c", PROGRAM, tmp_path, seed]
        environment = os.environ | {"PYTHONHASHSEED": seed}
        out = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=environment)
        return [*map(int, out.split())]

    (_, compiled), (hits, misses) = run("1"), run("2")
    assert compiled > 5 and hits >= compiled and misses == 0


def test_one_small_problem_compiles_one_descent_and_no_narrow_one():
    def layer(values):
        return jaxsvt.solve(jaxsvt.masked(values), 1.0).x.dense()

    values = np.float32(gaps(low_rank((21, 17), 2), 0.6))
    lowered = jax.jit(layer).lower(values)
    assert "21x8xf32" in lowered.as_text() and "f32[21,8]" not in lowered.compile().as_text()


def test_haste_is_only_for_an_outermost_call_and_where_the_user_has_not_chosen(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    a, seen = jax.numpy.ones(8), []
    assert haste.size([a, a[:2], 1.0]) == 8 and haste.size([a, np.ones(9)]) == np.inf
    jax.jit(lambda: seen.append(haste.size([a])))()
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert [*seen, haste.size([a])] == [np.inf, np.inf]
