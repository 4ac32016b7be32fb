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
from tests.manual import examples
from tests.reference import gaps, low_rank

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


def test_one_small_problem_compiles_no_narrow_derivative_and_a_batch_does():
    def slope(values):
        return jax.grad(lambda v: jaxsvt.solve(jaxsvt.masked(v), 1.0).x.dense().sum())(values)

    def narrow(fn, values, shape):
        lines = jax.jit(fn).lower(values).compile().as_text().splitlines()
        return any(shape in line and "transpose(jvp" in line for line in lines)

    values = np.float32(gaps(low_rank((21, 17), 2), 0.6))
    assert not narrow(slope, values, "f32[21,8]")
    assert narrow(jax.vmap(slope), np.stack([values] * 2), "f32[2,21,8]")


def test_haste_is_only_for_an_outermost_call_and_where_the_user_has_not_chosen(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    a, seen = jax.numpy.ones(8), []
    assert haste.size([a, a[:2], 1.0]) == 8 and haste.size([a, np.ones(9)]) == np.inf
    jax.jit(lambda: seen.append(haste.size([a])))()
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert [*seen, haste.size([a])] == [np.inf, np.inf]
