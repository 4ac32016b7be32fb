"""A bar only advances, and leaves no thread behind."""

import re
import threading

import numpy as np
from tqdm import tqdm

from jaxsvt import complete
from jaxsvt._base import blas, progress
from tests.fit.cases import hidden, low_rank, scattered


def shown(capsys):
    return np.array(re.findall(r"\] (\d+)/(\d+)", capsys.readouterr().err), int).T


def test_the_bar_of_a_fit_only_advances_to_one_total(capsys, monkeypatch):
    monkeypatch.setitem(progress._LOOK, "mininterval", 0)
    before = set(threading.enumerate())
    complete(hidden(low_rank(30, 8, 2, 0.1), scattered((30, 8), 0.2)), progress=True)
    steps, totals = shown(capsys)
    assert len(set(steps)) > 3 and (np.diff(steps) >= 0).all() and (totals == steps[-1]).all()
    assert set(threading.enumerate()) <= before


def test_steps_that_start_again_or_pass_the_total_leave_it_where_it_was(capsys, monkeypatch):
    monkeypatch.setitem(progress._LOOK, "mininterval", 0)
    bar = progress.Bar("test", 5)
    for step in 3, 1, 7:
        bar.update(step, 0.1)
    bar.close()
    steps, totals = shown(capsys)
    assert steps.tolist()[:4] == [0, 3, 3, 5] and set(totals) == {5}


def test_the_monitor_of_another_bar_does_not_turn_off_the_limit_on_blas(capsys):
    before = blas._other_threads()
    bar = type("Own", (tqdm,), {"monitor": None})(total=1)
    try:
        assert bar.monitor.is_alive() and blas._other_threads() == before
    finally:
        bar.close()
        bar.monitor.exit()
