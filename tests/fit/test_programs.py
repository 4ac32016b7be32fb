"""`complete` inside ordinary programs: many shapes, threads, strict settings, a mesh, Ctrl-C."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsvt
from jaxsvt import complete
from jaxsvt._base import programs
from jaxsvt._fit.learners.exact import alternating
from jaxsvt._fit.learners.exact.search import fit_exact
from jaxsvt._fit.tools import layout, padding
from tests.fit.cases import hidden, low_rank, observed, rms, scattered, walks

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed in")


def table(m, n, noise=0.1, share=0.4):
    return hidden(low_rank(m, n, 2, noise), scattered((m, n), share))


@pytest.fixture
def on_device(monkeypatch):
    """Treat all but small tables as those that are too large for NumPy."""
    for limit in "_HOST_CELLS", "_HOST_ENTRIES", "_HOST_SIDE":
        monkeypatch.setattr(layout, limit, 0)


@pytest.mark.parametrize(
    ("shape", "noise", "share"),
    [
        ((30, 20), 0, 0.4),
        ((310, 250), 0.1, 0.4),
        ((310, 250), 0, 0.4),
        ((890, 880), 0.1, 0.968),
        ((890, 880), 0, 0.968),
    ],
)
@pytest.mark.long_except("shape1-0.1-0.4", "shape2-0-0.4")
def test_a_modest_table_compiles_nothing_at_all(compiled, monkeypatch, shape, noise, share):
    monkeypatch.setattr(programs, "check_process", lambda: pytest.fail("A program was called."))
    fit = complete(table(*shape, noise, share))
    assert rms(fit.filled - low_rank(*shape, 2)) < 2 * noise + 1e-6
    assert fit.rank == 2 and not compiled


@pytest.mark.usefixtures("on_device")
@pytest.mark.parametrize(
    ("shape", "noise", "share", "options"),
    [
        ((310, 250), 0.1, 0.4, {}),
        ((310, 250), 0, 0.4, {}),
        ((890, 880), 0.1, 0.968, {}),
        ((30, 20), 0.1, 0.4, {"mu": 0.5}),
    ],
)
@pytest.mark.long
@pytest.mark.sweep_except(
    "shape0-0.1-0.4-options0", "shape1-0-0.4-options1", "shape3-0.1-0.4-options3"
)
def test_a_nearby_shape_compiles_nothing(compiled, shape, noise, share, options):
    for less in (0, 3):
        compiled.clear()
        m, n = shape[0] - less, shape[1] - less
        fit = complete(table(m, n, noise, share), **options)
        assert rms(fit.filled - low_rank(m, n, 2)) < 2 * noise + 1e-6
        assert fit.x.u.shape[0] == m
    assert not compiled


def test_many_shapes_are_padded_to_few_with_little_waste():
    shapes = [(m, n) for m in range(300, 3000, 7) for n in (6, 300)]
    assert len({padding.padded_shape(shape) for shape in shapes}) < 25
    assert all(np.prod(padding.padded_shape((m, 300))) < 1.35 * m * 300 for m in range(300, 3000))


@pytest.mark.long
def test_padding_is_no_neighbour_of_the_last_line(monkeypatch):
    data = hidden(walks(21, 37), scattered((21, 37), 0.3))
    on_host = complete(data, rank=3)
    monkeypatch.setattr(layout.Layout, "for_sweeps", layout.Layout.problem)
    assert "neighbouring columns alike" in repr(on_host)
    assert_allclose(complete(data, rank=3).filled, on_host.filled, atol=1e-6)


def test_an_empty_line_is_not_taken_for_padding():
    data = table(310, 250, 0)
    data[-1] = np.nan
    known = observed(data)
    assert fit_exact(layout.Layout(known).problem(known.values), None, known.shape) is None


@pytest.mark.usefixtures("on_device")
def test_a_long_search_returns_to_python_between_sweeps_and_ends_the_same(monkeypatch):
    data, calls, advance = table(310, 250, 0), [], alternating._advance
    whole = complete(data).filled

    def counted(sides, run, *rest):
        found = advance(sides, run, *rest)
        calls.append(int(found[0].count) - int(run.count))
        return found

    monkeypatch.setattr(alternating, "_WORK", 1)
    monkeypatch.setattr(alternating, "_advance", counted)
    assert_array_equal(complete(data).filled, whole)
    assert len(calls) > 2 and set(calls) == {1}


@pytest.mark.parametrize("device", [False, True])
@pytest.mark.long
@pytest.mark.sweep_except("True")
def test_threads_get_the_answers_of_calls_made_alone(request, device):
    if device:
        request.getfixturevalue("on_device")
    tables = [table(310 - k, 250, 0.1 * (k % 2)) for k in range(4)]
    alone = [complete(data).filled for data in tables]
    with ThreadPoolExecutor(4) as pool:
        for found, wanted in zip(pool.map(complete, tables), alone, strict=True):
            assert_array_equal(found.filled, wanted)


@pytest.mark.usefixtures("on_device")
@pytest.mark.parametrize("kind", ["noisy", "exact", "mu", "linear"])
@pytest.mark.long_except("exact")
def test_strict_promotion_changes_nothing(kind):
    data = table(30, 20) if kind in ("mu", "linear") else table(310, 250, 0.1 * (kind == "noisy"))
    if kind == "linear":
        known = np.nonzero(data == data)
        data = jaxsvt.linear(lambda x: x[known], data[known], data.shape)
    mu = 0.5 if kind in ("mu", "linear") else None
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fit = complete(data, mu=mu)
        filled, x = fit.filled, fit.x.dense()
    assert_array_equal(filled, complete(data, mu=mu).filled)
    assert rms(x - low_rank(*x.shape, 2)) < 0.2


@pytest.mark.parametrize(("progress", "drawn"), [(np.True_, True), (np.False_, False)])
def test_numpy_booleans_switch_the_bar(capsys, progress, drawn):
    complete(table(30, 20), progress=progress)
    assert ("complete" in capsys.readouterr().err) == drawn


UNDER_A_MESH = """
import jax, jaxsvt, numpy as np
from tests.fit.cases import hidden, low_rank, rms, scattered

jaxsvt._fit.tools.layout._HOST_CELLS = 0
data = hidden(low_rank(600, 400, 5, 0.1), scattered((600, 400), 0.4)).astype("f")
with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
    for given in (data, jax.device_put(data, jax.P("rows"))):
        fit = jaxsvt.complete(given)
        assert rms(np.asarray(fit.x.dense()) - low_rank(600, 400, 5)) < 0.03
        assert rms(np.asarray(fit.filled) - low_rank(600, 400, 5)) < 0.1
    assert not jax.sharding.get_abstract_mesh().empty
"""


@pytest.mark.long
def test_a_mesh_around_the_call_does_not_hang_it():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    subprocess.run(
        [sys.executable, "-c", UNDER_A_MESH],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": flags},
        check=True,
        timeout=200,
    )
