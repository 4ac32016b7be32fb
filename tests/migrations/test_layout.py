"""Pickles do not depend on where a class or a function is defined."""

import copy
import io
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxsvt
from jaxsvt._fit.completion import contents
from jaxsvt._migrations import tools
from tests.migrations.test_archives import each_case, skip_if_unreadable
from tests.stored import archive

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def names_in(pickled):
    """What a pickle imports."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickled)).load()
    return names


def assert_only_public_names(thing):
    names = names_in(pickle.dumps(thing))
    ours = {name for name in names if name.startswith("jaxsvt")}
    assert ours <= {"jaxsvt.restore", "jaxsvt.sklearn.LowRankImputer"}
    assert not [name for name in names if re.search("Jaxpr|PyTreeDef", name)]


@pytest.mark.parametrize("group", ["solutions", "states", "problems", "minima", "others"])
def test_a_new_pickle_names_only_the_public_loader(group):
    for name, case in archive.load(3, group).items():
        if not name.endswith("functions"):  # `pickle` names a bare function by its module.
            assert_only_public_names(pickle.loads(case.pickled))


@each_case("fits", formats=[3])
def test_a_new_pickle_of_a_completion_names_only_the_public_loader(written, name):
    pickled = archive.load(written, "fits")[name].pickled
    skip_if_unreadable(written, pickled)
    assert_only_public_names(pickle.loads(pickled))


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_every_protocol_keeps_classes_named_tuples_and_statuses(protocol):
    offsets = archive.load(3, "others")["offsets"].open()
    things = jaxsvt.Ball(2.0), offsets, jaxsvt.Status.FITTED
    ball, same, status = pickle.loads(pickle.dumps(things, protocol))
    assert type(ball) is jaxsvt.Ball and ball.radius == 2
    assert type(same) is type(offsets) and np.array_equal(np.hstack(same), np.hstack(offsets))
    assert status is jaxsvt.Status.FITTED


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_holds_functions_and_not_their_tags(duplicate):
    table = contents(archive.load(3, "fits")["jax"].open()).table
    assert duplicate(table).wrap is table.wrap


class OwnBall(jaxsvt.Ball):
    pass


def test_a_subclass_from_elsewhere_is_not_taken_for_ours():
    assert type(pickle.loads(pickle.dumps(OwnBall(2.0)))) is OwnBall


def test_a_name_that_never_existed_is_an_error():
    with pytest.raises(AttributeError, match="Unheard"):
        pickle.loads(b"cjaxsvt._base.tree\nUnheard\n.")
    with pytest.raises(LookupError, match="Unheard"):
        jaxsvt.restore("Unheard", 4)


def test_the_fields_of_a_deleted_class_can_still_be_read(monkeypatch):
    monkeypatch.setitem(tools.ALIASES, 4, {"Ball": tools.Gone})
    gone = pickle.loads(pickle.dumps(jaxsvt.Ball(2.0)))
    assert type(gone) is tools.Gone and gone.radius == 2


def move(package, old, new):
    """Move a module, and change nothing but the imports of it."""
    source, target = (package.joinpath(*name.split(".")).with_suffix(".py") for name in (old, new))
    source.rename(target)
    for path in package.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        moved = text.replace(f"from jaxsvt.{old} import", f"from jaxsvt.{new} import")
        path.write_text(moved, encoding="utf-8")
    return source


def defining_module(name):
    return jaxsvt._base.registry.find(name).__module__.removeprefix("jaxsvt.")


OPEN_BOTH = """
import pickle, sys
import jaxsvt
from tests.migrations.test_archives import assert_answers
from tests.stored import archive
from tests.stored.format3 import completions

assert jaxsvt.LowRank.__module__ == "jaxsvt._moved_a"
assert "jaxsvt._moved_c" not in sys.modules
for name, new in pickle.load(sys.stdin.buffer).items():
    case = archive.load(3, "fits")[name]
    for pickled in case.pickled, new:
        assert_answers(completions.answers(name, pickle.loads(pickled)), case.answers)
for written in 2, 3:
    assert type(archive.load(written, "others")["low_rank"].open()) is jaxsvt.LowRank
"""


@pytest.mark.long
def test_moving_classes_and_functions_needs_no_entry(tmp_path):
    """In a copy of the package, where one old module is gone and the others are left empty."""
    package = tmp_path / "jaxsvt"
    shutil.copytree(ROOT / "jaxsvt", package, ignore=shutil.ignore_patterns("__pycache__"))
    move(package, defining_module("LowRank"), "_moved_a")
    move(package, defining_module("Blend"), "_moved_b").touch()
    move(package, defining_module("to_frame"), "_moved_c").touch()  # It is imported on demand.

    cases = {name: archive.load(3, "fits")[name] for name in ("frame", "block")}
    skip_if_unreadable(3, cases["frame"].pickled)
    new = {name: pickle.dumps(case.open()) for name, case in cases.items()}
    subprocess.run(
        [sys.executable, "-P", "-c", OPEN_BOTH],
        input=pickle.dumps(new),
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])},
        check=True,
    )
