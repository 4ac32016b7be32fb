"""Write the pickles of format 2 or 3, each beside the answers that it gave.

They must come from the commit in `COMMITS`, so run this from the project's root as

    old=$(mktemp -d) && git archive 7331fb2 jaxsvt | tar -x -C $old
    PYTHONPATH=$old:. python -P tests/stored/write.py 3 [GROUP ...]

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
from tests.stored import archive
from tests.stored.format2 import fits, solvers

COMMITS = {2: "e04d761", 3: "7331fb2"}
LIBRARIES = "jax numpy optax pandas polars pyarrow narwhals xarray scikit-learn".split()


def check_commit(commit):
    root = Path(jaxsvt.__file__).parents[1]
    listing = subprocess.check_output(["git", "ls-tree", "-r", commit, "jaxsvt"], text=True)
    wanted, paths = zip(*(line.split()[2:] for line in listing.splitlines()), strict=True)
    found = subprocess.check_output(["git", "hash-object", *(root / p for p in paths)], text=True)
    if tuple(found.split()) != wanted:
        sys.exit(f"{jaxsvt.__file__} is not from commit {commit}.")
    print("Writing with", jaxsvt.__file__)


def write_fits(cases, answers):
    with jax.enable_x64(False):
        for name, stored in cases():
            print(name, getattr(stored, "completion_", stored))
            yield name, stored, answers(name, stored)


def write_solutions():
    for name, run in solvers.RUNS.items():
        with solvers.precision(name):
            paused = (run(max_steps=steps) for steps in range(run.pause, 0, -1))
            part = next(found for found in paused if not found.converged)
            end = run(init=part)
            print(name, *(repr(found).splitlines()[0] for found in (part, end)))
            assert end.converged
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


def write_minima(calls):
    for name, model in calls.MODELS.items():
        with solvers.precision(name):
            part = model(max_steps=calls.PAUSE)
            end = model(init=part)
            print(name, *(repr(found).splitlines()[0] for found in (part, end)))
            assert end.converged and not part.converged
            yield name, part, calls.of_minimum(part) | {"end.x": calls.flat(end.x)}


def write_others(calls):
    for name, (make, ask) in calls.others().items():
        yield name, (stored := make()), ask(stored)


def groups(written):
    """A generator of the cases in each file. Only those that are asked for run."""
    found = dict(solutions=write_solutions(), states=write_states(), problems=write_problems())
    if written == 2:
        completed = write_fits(fits.cases, lambda _, stored: fits.answers(stored))
        return found | dict(fits=completed, others=write_others(solvers))
    # These import names that the commit of format 2 lacks.
    from tests.stored.format3 import completions, minima

    return found | dict(
        fits=write_fits(completions.cases, completions.answers),
        minima=write_minima(minima),
        others=write_others(minima),
    )


def unnamed_classes(written):
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(found := super().find_class(module, name))
            return found

    for group in groups(written):
        for case in archive.load(written, group).values():
            Spy(io.BytesIO(case.pickled)).load()
    covered = {base for found in named if inspect.isclass(found) for base in found.__mro__}
    for info in pkgutil.walk_packages(jaxsvt.__path__, "jaxsvt."):
        if not any(part in info.name for part in ("_migrations", "_native", "__main__")):
            members = inspect.getmembers(importlib.import_module(info.name), inspect.isclass)
            if left := [n for n, c in members if c.__module__ == info.name and c not in covered]:
                yield f"{info.name}: {', '.join(left)}"


def main(written, chosen):
    check_commit(COMMITS[written])
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for group, made in groups(written).items():
        if group in chosen or not chosen:
            cases = {name: (pickle.dumps(stored), found) for name, stored, found in made}
            archive.save(written, group, cases)
    versions = {name: version(name) for name in LIBRARIES}
    (archive.folder(written) / "versions.json").write_text(json.dumps(versions, indent=2) + "\n")
    print("In no pickle:", *unnamed_classes(written), sep="\n  ")


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
