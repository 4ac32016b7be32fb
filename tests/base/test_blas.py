"""OpenBLAS has one thread while a small solve runs, and the user's own number afterwards."""

import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController

import jaxsvt
from jaxsvt._base.blas import one_thread
from tests.reference import gaps, low_rank


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    pools = ThreadpoolController().select(internal_api="openblas")
    pools = pools.select(threading_layer="pthreads")
    if not len(pools):
        pytest.skip("This SciPy has another BLAS.")
    with pools.limit(limits=2):
        yield lambda: {pool["num_threads"] for pool in pools.info()}


def test_the_last_to_leave_restores_the_threads_whoever_came_first(threads):
    first, second = one_thread(), one_thread()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    held = threads()
    second.__exit__(None, None, None)
    assert (held, threads()) == ({1}, {2})


def test_an_interrupt_restores_them(threads):
    with pytest.raises(KeyboardInterrupt), one_thread():
        raise KeyboardInterrupt
    assert threads() == {2}


def test_a_solve_holds_them_unless_the_user_has_chosen(threads, monkeypatch):
    problem = jaxsvt.masked(gaps(low_rank((12, 9), 2), 0.7))

    def seen():
        found = set()
        jaxsvt.solve(problem, np.float64(0.1), progress=lambda *_: found.update(threads()))
        return found

    assert (seen(), threads()) == ({1}, {2})
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert seen() == {2}
