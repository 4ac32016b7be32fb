"""Completions that release 0.1.0 pickled open, and answer as they did there."""

import dataclasses
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsvt
from jaxsvt._base import stored
from jaxsvt._fit.completion import contents

FOLDER = Path(__file__).parents[1] / "stored" / "fits"
answers = runpy.run_path(str(FOLDER / "write.py"))["answers"]
MODELS = "factors scaled tall wide exact constant nuclear linear weighted".split()
CONTAINERS = "masked jax sparse squeezed frame series imputer".split()


def release(version):
    return tuple(map(int, str(version).split(".")[:2]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", MODELS + CONTAINERS)
def test_a_released_pickle_gives_the_answers_it_gave(name):
    wanted = dict(np.load(FOLDER / f"{name}.npz"))
    if release(wanted.pop("pandas")) > release(pd.__version__) and name in ("frame", "series"):
        pytest.skip("pandas does not read what a later pandas wrote.")
    opened = pickle.loads((FOLDER / f"{name}.pkl").read_bytes())
    words = wanted.pop("words")
    for fit in (opened, pickle.loads(pickle.dumps(opened))):
        found = answers(fit)
        assert_array_equal(found["words"], words)
        for key, value in wanted.items():
            # `x` is in float32, and so is the container of a JAX array.
            tol = 1e-6 if key in ("x", "filled") else 1e-9
            assert_allclose(found[key], value, atol=tol * np.abs(value).max(), err_msg=key)


def parts(thing):
    if type(thing).__module__.startswith("jaxsvt"):
        yield thing
        thing = tuple(getattr(thing, field.name) for field in dataclasses.fields(thing))
    for item in thing if isinstance(thing, tuple | list) else ():
        yield from parts(item)


def test_every_part_of_a_fit_carries_the_format_and_a_later_one_is_refused(monkeypatch):
    fit = jaxsvt.complete(np.random.default_rng(0).normal(size=(12, 9)))
    held = [fit, *parts(contents(fit))]
    with monkeypatch.context() as patch:
        patch.setattr(stored, "FORMAT", stored.FORMAT + 1)
        written = [pickle.dumps(part) for part in held]
    assert len(written) > 8
    for data in written:
        with pytest.raises(ValueError, match="Upgrade jaxsvt"):
            pickle.loads(data)
