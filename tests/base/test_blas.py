"""OpenBLAS has one thread while a small solve runs, and the user's own number afterwards."""

import threading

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
    # Those of the test runner, and of earlier tests, do not count.
    count, others = threading.active_count, threading.active_count() - 1
    monkeypatch.setattr(threading, "active_count", lambda: count() - others)
    pools = ThreadpoolController().select(internal_api="openblas")
    pools = pools.select(threading_layer="pthreads")
    if not len(pools):
        pytest.skip("This SciPy has another BLAS.")
    with pools.limit(limits=2):
        yield lambda: {pool["num_threads"] for pool in pools.info()}


def test_a_host_that_limits_them_from_another_thread_gets_its_own_number_back(threads):
    inside, onward = threading.Event(), threading.Event()

    def work():
        with one_thread():
            inside.set()
            onward.wait()

    worker = threading.Thread(target=work)
    worker.start(), inside.wait()
    with ThreadpoolController().limit(limits=1, user_api="blas"):
        onward.set(), worker.join()
    assert threads() == {2}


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
