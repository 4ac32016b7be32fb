"""The shape of the package, as `docs/architecture.md` draws it."""

import ast
import collections
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxsvt"
# A module may import from its own layer and from those before it.
LAYERS = """
_native _base _problems _threshold _prox _terms terms penalties maps
_solvers.engine _solvers.constraints _solvers.derivatives _solvers.steps
_solvers.splitting _solvers.methods
_fit.tables _fit.tools _fit.models _fit.learners _fit.selection _fit.rules _fit.outliers
_fit.categories _fit.draws _fit.arrange _fit.context _fit.concerns _fit.progress _fit.whole
_fit.fitted _fit.new_rows _fit.summary _fit.completion _fit.complete _fit
_migrations __init__ plot sklearn __main__
""".split()
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
}


def nodes(kind):
    for module, source in SOURCES.items():
        yield from (
            (module, node) for node in ast.walk(ast.parse(source)) if isinstance(node, kind)
        )


def height(module):
    return next(i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def imports():
    for module, node in nodes(ast.ImportFrom):
        assert not node.level, module
        if node.module.split(".")[0] == "jaxsvt":
            yield from ((module, f"{node.module}.{alias.name}"[7:]) for alias in node.names)
    for module, node in nodes(ast.Import):
        yield from ((module, a.name[7:]) for a in node.names if a.name.startswith("jaxsvt."))


def test_imports_run_one_way():
    found = list(imports())
    assert len(found) > 300
    assert not [(module, name) for module, name in found if height(name) > height(module)]


def test_only_one_module_calls_lapack_on_a_device():
    call = re.compile(r"\b(jnp|lax|xp|jax\.scipy|jax\.numpy)\.linalg\.(?!norm\b)")
    assert [module for module, source in SOURCES.items() if call.search(source)] == ["_base.lapack"]


def test_no_two_classes_share_a_name():
    names = collections.Counter(node.name for _, node in nodes(ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]
