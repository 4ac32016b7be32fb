"""The public names are pinned in `api.txt`. Lines may be added there, but never changed or removed.

`python tests/test_api.py` prints the present lines.
"""

import dataclasses
import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsvt
import jaxsvt.plot
import jaxsvt.sklearn

HERE = Path(__file__).parent
MODULES = (jaxsvt, jaxsvt.terms, jaxsvt.penalties, jaxsvt.maps, jaxsvt.plot, jaxsvt.sklearn)
# What a problem offers to solvers alone. It is not in the manual, and may change.
INTERNAL = """
align apply_dense fewest is_complex is_whole lift lower real_dtype relative_residual sampling_rates
repadded scales shaped_like storage triplets
""".split()


def public():
    for module in MODULES:
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def arguments(name, fn):
    for place, p in enumerate(inspect.signature(fn).parameters.values()):
        default = "" if p.default is p.empty else f"={p.default!r}"
        position = f"{place}: " if p.kind is p.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({position}{p.name}{default})"


def surface():
    for name, thing in public():
        yield name
        if inspect.ismodule(thing):
            continue
        if not inspect.isclass(thing):
            yield from arguments(name, thing)
        elif issubclass(thing, enum.Enum):
            yield from (f"{name}.{member.name} = {member.value}" for member in thing)
        else:
            if dataclasses.is_dataclass(thing):
                yield from (
                    f"{name}.{field.name}"
                    for field in dataclasses.fields(thing)
                    if field.name[0] != "_"
                )
            elif "sklearn" in name:
                yield from arguments(name, thing)
            ours = [base for base in thing.__mro__ if base.__module__.startswith("jaxsvt")]
            for member in sorted({key for base in ours for key in vars(base) if key[0].islower()}):
                if member.startswith("set_") or member in INTERNAL:
                    continue  # scikit-learn's own, and what only solvers use.
                yield f"{name}.{member}"
                if inspect.isfunction(method := inspect.getattr_static(thing, member)):
                    yield from arguments(f"{name}.{member}", method)


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert set(surface()) == set((HERE / "api.txt").read_text().splitlines())


def test_every_public_name_has_its_arguments_result_and_example_in_the_reference():
    page = (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8").splitlines()
    for name, thing in public():
        module, word = name.rsplit(".", 1)
        # A class without one inherits its base's, or gets its signature from `dataclass`.
        assert thing.__doc__ and not thing.__doc__.startswith(f"{word}("), name
        assert f"::: {module}" in page, name
        assert inspect.ismodule(thing) or ">>> " in thing.__doc__, name
        if inspect.isfunction(thing):
            assert "Returns:" in thing.__doc__, name
            refers = re.search(r"are\s+those\s+of\s+`", thing.__doc__)
            own = inspect.signature(thing).parameters
            assert refers or all(f" {argument}: " in thing.__doc__ for argument in own), name


@pytest.mark.long
def test_importing_and_solving_need_no_extra_and_change_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxsvt
assert jaxsvt.svt(jaxsvt.masked([[1, 2], [2, 4]])).converged
assert before.items() <= dict(jax.config.values).items()
assert not {"pandas", "sklearn", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=HERE.parent)


if __name__ == "__main__":
    print(*dict.fromkeys(surface()), sep="\n")
