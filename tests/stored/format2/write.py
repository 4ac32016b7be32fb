"""Write the pickles of format 2 in this folder, each beside the answers that it gave.

They must come from commit e04d761, so run this from the project's root as

    old=$(mktemp -d) && git archive e04d761 jaxsvt | tar -x -C $old
    PYTHONPATH=$old:. python -P tests/stored/format2/write.py [GROUP ...]

It ends by listing the classes that no pickle names. Those live only inside a call, but for
`SplitDense`, the adjoint of a problem that is split over several devices.
"""

import importlib
import inspect
import io
import json
import pickle
import pkgutil
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import jax

import jaxsvt
from tests.stored.format2 import archive, fits, solvers

COMMIT = "e04d761"
LIBRARIES = "jax numpy optax pandas polars pyarrow narwhals xarray scikit-learn".split()


def check_commit():
    root = Path(jaxsvt.__file__).parents[1]
    listing = subprocess.check_output(["git", "ls-tree", "-r", COMMIT, "jaxsvt"], text=True)
    wanted, paths = zip(*(line.split()[2:] for line in listing.splitlines()), strict=True)
    found = subprocess.check_output(["git", "hash-object", *(root / p for p in paths)], text=True)
    if tuple(found.split()) != wanted:
        sys.exit(f"{jaxsvt.__file__} is not from commit {COMMIT}.")
    print("Writing with", jaxsvt.__file__)


def write_fits():
    with jax.enable_x64(False):
        for name, stored in fits.cases():
            print(name, getattr(stored, "completion_", stored))
            yield name, stored, fits.answers(stored)


def write_solutions():
    for name, run in solvers.RUNS.items():
        with solvers.precision(name):
            part = run(max_steps=run.pause)
            end = run(init=part)
            print(name, *(repr(found).splitlines()[0] for found in (part, end)))
            assert end.converged and not part.converged
            resumed = {"end.x": solvers.dense(end.x), "end.steps": end.steps}
            yield name, part, solvers.of_solution(part, run.method) | resumed


def write_states():
    for name, run in solvers.STEPPED.items():
        state = run.step(run.step(run.start()))
        after = solvers.of_state(run.step(state), run.method, "next")
        yield name, state, solvers.of_state(state, run.method) | after


def write_problems():
    for name, make in solvers.PROBLEMS.items():
        with solvers.precision(name):
            yield name, (stored := make()), solvers.of_problem(stored)


def write_others():
    for name, (make, ask) in solvers.others().items():
        yield name, (stored := make()), ask(stored)


GROUPS = dict(
    fits=write_fits,
    solutions=write_solutions,
    states=write_states,
    problems=write_problems,
    others=write_others,
)


def unnamed_classes():
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(found := super().find_class(module, name))
            return found

    for group in GROUPS:
        for case in archive.load(group).values():
            Spy(io.BytesIO(case.pickled)).load()
    covered = {base for found in named if inspect.isclass(found) for base in found.__mro__}
    for info in pkgutil.walk_packages(jaxsvt.__path__, "jaxsvt."):
        if "_migrations" not in info.name and "__main__" not in info.name:
            members = inspect.getmembers(importlib.import_module(info.name), inspect.isclass)
            if left := [n for n, c in members if c.__module__ == info.name and c not in covered]:
                yield f"{info.name}: {', '.join(left)}"


if __name__ == "__main__":
    check_commit()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for group in sys.argv[1:] or GROUPS:
        cases = {name: (pickle.dumps(stored), found) for name, stored, found in GROUPS[group]()}
        archive.save(group, cases)
    versions = {name: version(name) for name in LIBRARIES}
    (archive.HERE / "versions.json").write_text(json.dumps(versions, indent=2) + "\n")
    print("In no pickle:", *unnamed_classes(), sep="\n  ")
