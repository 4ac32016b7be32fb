"""Split problems and batches give the results and gradients of one device.

The number of devices is fixed when JAX starts, so `sharded.py` runs in processes of its own.
"""

import functools
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsvt
from tests.manual import examples
from tests.sharded import SHAPE, dense, first_steps, operators, table

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[3]


def side_by_side(commands, folder=ROOT, **settings):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | settings
    processes = [
        subprocess.Popen([sys.executable, *map(str, command)], cwd=folder, env=environment)
        for command in commands
    ]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def launch(folder, *argument_lists):
    outputs = {folder / f"{i}.npz": arguments for i, arguments in enumerate(argument_lists)}
    side_by_side(["-m", "tests.sharded", output, *outputs[output]] for output in outputs)
    return [dict(np.load(output)) for output in outputs]


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


@functools.cache
def on_one_device(solver):
    return jax.jit(dense(solver))


def assert_matches(solver, gradient, some, seed=0):
    expected = on_one_device(solver)(*table(seed))
    assert np.abs(expected[0]).max() > 0.01
    np.testing.assert_allclose(gradient, expected[0], atol=1e-6)
    np.testing.assert_allclose(some, expected[1], atol=1e-7)


def test_four_devices(tmp_path):
    (found,) = launch(tmp_path, ["on_four_devices"])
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
    port = free_port()
    both = launch(tmp_path, *(["in_two_processes", port, index] for index in range(2)))
    for found in both:
        assert "more than one process" in str(found["shared rows/error"])
        for case in ("svt sparse", "solve dense"):
            gradient = sum(half[f"{case}/gradient"] for half in both)
            assert_matches(case.split()[0], gradient, found[f"{case}/some"])
            assert 0 < found[f"{case}/message"] <= 10 * max(SHAPE), case


def test_sharded_data_outside_jit(tmp_path):
    (found,) = launch(tmp_path, ["outside_jit"])
    expected = first_steps(jaxsvt.masked(*table()))
    for name, x in expected.items():
        assert np.abs(x).max() > 0.01, name
        np.testing.assert_allclose(found[f"dense/{name}"], x, atol=1e-8, err_msg=name)
    np.testing.assert_allclose(found["sparse/alm"], expected["alm"], atol=1e-8)
    assert found["sparse/held"] == 1 / 4


def test_the_manuals_examples_give_the_answers_of_one_device(tmp_path):
    (found,) = launch(tmp_path, ["the_manual"])
    names = "values", "mask", "table", "known", "gradient"
    values, mask, truth, known, gradient = (found[f"last/{name}"] for name in names)
    for filled in found["0/filled"], found["1/filled"]:
        # At the minimum for `mu=1`, the residual is a subgradient of the nuclear norm.
        residual, size = mask * (values - filled), np.linalg.norm(filled, "nuc", (1, 2))
        np.testing.assert_allclose(np.linalg.norm(residual, 2, (1, 2)), 1, rtol=1e-2)
        np.testing.assert_allclose(np.sum(residual * filled, (1, 2)), size, rtol=1e-2)
    np.testing.assert_allclose(found["last/svt"], truth, atol=1e-2)
    np.testing.assert_allclose(found["last/in_values"], gradient[known], atol=1e-4)

    def loss(values):
        x = jaxsvt.solve(jaxsvt.masked(values, known), 1.0, max_rank=10, tol=1e-10).x
        return float(np.sum(x.at([0, 1], [5, 7]) ** 2))

    expected = (loss(truth + 1e-3 * gradient) - loss(truth - 1e-3 * gradient)) / 2e-3
    assert np.sum(gradient**2) == pytest.approx(expected, rel=1e-3) and expected > 1e-3


def test_the_manuals_program_for_several_hosts_gives_the_answer_of_one(tmp_path):
    """With a smaller shape. It saves what it prints."""
    program, count = re.subn(r"\(480_189, 17_770\)", str(SHAPE), examples("scaling.md", "py")[0])
    assert count == 1
    (tmp_path / "fit.py").write_text(program + "np.save(f's{index}.npy', solution.x.s)\n")
    values, mask = table()
    for index, half in enumerate(np.split(np.arange(SHAPE[0]), 2)):
        rows, cols = np.nonzero(mask[half])
        rows += half[0]
        np.savez(tmp_path / f"part{index}.npz", rows=rows, cols=cols, values=values[rows, cols])
    address = f"127.0.0.1:{free_port()}"
    commands = (["fit.py", address, 2, index] for index in range(2))
    side_by_side(commands, tmp_path, JAX_COORDINATOR_BIND_ADDRESS=address, JAX_PLATFORMS="cpu")
    expected = jaxsvt.solve(jaxsvt.masked(values, mask), 10.0, max_rank=20).x.s
    assert expected[1] > 1
    for index in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"s{index}.npy"), expected, atol=1e-2)
