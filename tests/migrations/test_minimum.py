import lzma
import pickle

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsvt import Status, minimize
from tests.stored.minimum.write import FILE, model


@pytest.mark.long
def test_a_stored_result_of_minimize_opens_and_resumes():
    stopped, answers = pickle.loads(lzma.decompress(FILE.read_bytes()))
    assert (stopped.status, stopped.steps) == (Status.MAX_STEPS, 8)
    assert_array_equal(stopped.x, answers["x"])
    assert stopped.objective == answers["objective"]
    resumed = minimize(model(), init=stopped)
    assert resumed.converged
    assert_allclose(resumed.x, answers["best"], atol=1e-4)
