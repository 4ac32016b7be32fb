"""A user's function of pytrees as a pytree, in which Python floats are data too."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxsvt._base.closure import Closure, trace
from jaxsvt._base.explicit_axes import explicit_mesh, on_mesh
from jaxsvt._base.traced import Program
from jaxsvt._base.tree import static


class TreeClosure(Closure):
    """A function of any pytrees, which returns one. The floats that it names are leaves too."""

    structure: Any = static()  # Of the result.

    def __call__(self, *args: Any) -> Any:
        leaves, jaxpr = jax.tree.leaves(args), self.program.jaxpr
        types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
        mesh, here = explicit_mesh(types), jax.sharding.get_abstract_mesh()
        if mesh is None or mesh == here or here.empty:
            return jax.tree.unflatten(self.structure, self.program(self.constants, leaves))

        # It was traced on explicit mesh axes, which its caller has since left to the compiler.
        def run(*inputs: Array) -> list[Array]:
            count = len(self.constants)
            return self.program(inputs[:count], list(inputs[count:]))

        found = on_mesh(
            mesh, run, (*self.constants, *leaves), tuple(t.sharding.spec for t in types)
        )
        return jax.tree.unflatten(self.structure, jax.sharding.reshard(found, jax.P()))


def close_trees(fn: Callable[..., Any], *examples: Any) -> tuple[TreeClosure, Any]:
    """Trace `fn` on arguments shaped like these. Also returns the shapes of its result.

    A Python float is written into a jaxpr as a literal. Here each becomes a constant instead, so
    that a function which differs only in a weight is the same program.
    """
    traced, result = trace(fn, examples, ())
    mesh = explicit_mesh(map(jax.typeof, traced.consts)) or jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes:  # Then its arguments have to be on that mesh too.
        whole = jax.NamedSharding(mesh, jax.P())
        with jax.sharding.use_abstract_mesh(mesh):
            traced, _ = trace(fn, jax.tree.map(lambda a: a.update(sharding=whole), examples), ())
    variables, constants = list(traced.jaxpr.constvars), list(traced.consts)

    def hoisted(atom: Any) -> Any:
        dtype = getattr(atom.aval, "dtype", None)
        if not isinstance(atom, core.Literal) or getattr(dtype, "kind", None) not in ("f", "c"):
            return atom
        variables.append(core.Var(atom.aval))
        constants.append(np.asarray(atom.val, dtype))
        return variables[-1]

    equations = [e.replace(invars=list(map(hoisted, e.invars))) for e in traced.jaxpr.eqns]
    program = Program(traced.jaxpr.replace(constvars=variables, eqns=equations))
    return TreeClosure(tuple(constants), program, jax.tree.structure(result)), result
