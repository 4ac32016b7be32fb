"""Split problems and batches give the results and gradients of one device.

The number of devices is fixed when JAX starts, so `sharded.py` runs in processes of its own.
"""

import functools
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.sharded import SHAPE, dense, operators, table

pytestmark = pytest.mark.long


def launch(folder, *argument_lists):
    outputs = [folder / f"{i}.npz" for i in range(len(argument_lists))]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.sharded", output, *map(str, arguments)],
            cwd=Path(__file__).parents[3],
        )
        for output, arguments in zip(outputs, argument_lists, strict=True)
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    return [dict(np.load(output)) for output in outputs]


@functools.cache
def on_one_device(solver):
    return jax.jit(dense(solver))


def assert_matches(solver, gradient, some, seed=0):
    expected = on_one_device(solver)(*table(seed))
    assert np.abs(expected[0]).max() > 0.01
    np.testing.assert_allclose(gradient, expected[0], atol=1e-6)
    np.testing.assert_allclose(some, expected[1], atol=1e-7)


def test_four_devices(tmp_path):
    (found,) = launch(tmp_path, ())
    for case in ("solve dense", "svt dense", "solve sparse"):
        assert_matches(case.split()[0], found[f"{case}/gradient"], found[f"{case}/some"])
        assert found[f"{case}/held"] == 1 / 4, case
    for case in ("solve dense", "svt dense"):
        # Only factors travel: here at most ten columns, less than a device's own rows.
        assert 0 < found[f"{case}/message"] <= 10 * max(SHAPE), case
    for solver in ("solve", "svt"):
        for i in range(4):
            member = found[f"{solver} batch/gradient"][i], found[f"{solver} batch/some"][i]
            assert_matches(solver, *member, seed=i)
        assert found[f"{solver} batch/message"] <= 1
    gradient, _ = jax.jit(operators)(np.stack([table(i)[0] for i in range(4)]), 0.5)
    np.testing.assert_allclose(found["operators batch/gradient"], gradient, atol=1e-9)


def test_two_processes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    both = launch(tmp_path, (port, 0), (port, 1))
    for found in both:
        assert "more than one process" in str(found["shared rows/error"])
        for case in ("svt sparse", "solve dense"):
            gradient = sum(half[f"{case}/gradient"] for half in both)
            assert_matches(case.split()[0], gradient, found[f"{case}/some"])
            assert 0 < found[f"{case}/message"] <= 10 * max(SHAPE), case
