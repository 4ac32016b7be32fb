"""A user's function, traced: the static part of a `Closure`."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxsvt._base.fingerprint import Fingerprint, equations, fingerprint
from jaxsvt._base.loops import alike, varying


class Program:
    """A jaxpr that compares by its fingerprint, so that a fresh lambda does not compile again.

    JAX's classes change between its releases, so a pickle holds none. It keeps the digest, by
    which the function is recognised when it is given again. Only a function with no operation in
    it, such as the identity or a constant, comes back from a pickle whole.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self.fingerprint = jaxpr, fingerprint(jaxpr)

    def __hash__(self) -> int:
        return hash(self.fingerprint.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.fingerprint == other.fingerprint

    def __call__(self, constants: Any, inputs: list[Array]) -> list[Array]:
        if self.jaxpr is None:
            raise ValueError(
                "This solution was pickled without its function. Call the solver as before, and "
                "pass the solution as `init`; `max_steps=0` takes no step."
            )
        if self._has_fft:
            inputs = list(map(_layout_barrier, inputs))
        if varying((constants, inputs)):
            found = _interpret(self.jaxpr, constants, inputs)
        else:
            found = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, constants))(*inputs)
        return list(map(_layout_barrier, found)) if self._has_fft else found

    @functools.cached_property
    def _has_fft(self) -> bool:
        return any(equation.primitive.name == "fft" for equation in equations(self.jaxpr))

    @property
    def is_storable(self) -> bool:
        return self.jaxpr is not None and not self.jaxpr.eqns

    def __getstate__(self) -> dict[str, Any]:
        wiring = _wiring(self.jaxpr) if self.is_storable else None
        return dict(digest=self.fingerprint.digest, wiring=wiring)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles before format 3 (see `stored.py`) have the jaxpr itself in place of its wiring.
        self.jaxpr = _wired(*state["wiring"]) if state.get("wiring") else state.get("jaxpr")
        # One without its jaxpr is marked, so that it equals no live program.
        without = self.jaxpr is None
        self.fingerprint = (
            Fingerprint(state["digest"], ["stored"]) if without else fingerprint(self.jaxpr)
        )

    def __deepcopy__(self, memo: Any) -> "Program":
        return self


def _wiring(jaxpr: Any) -> tuple[Any, ...]:
    """A jaxpr with no operation, as plain data: an output is a number, or an input's place."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    outputs = [
        np.array(out.val, out.aval.dtype) if hasattr(out, "val") else inputs.index(out)
        for out in jaxpr.outvars
    ]
    return [(v.aval.shape, v.aval.dtype.name) for v in inputs], len(jaxpr.constvars), outputs


def _wired(types: list[Any], constants: int, outputs: list[Any]) -> Any:
    """The inverse of `_wiring`."""

    def fn(*inputs: Array) -> list[Any]:
        return [inputs[out] if isinstance(out, int) else out for out in outputs]

    with jax.enable_x64(True):  # The types are kept, whatever the reader's mode.
        jaxpr = jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(*each) for each in types)).jaxpr
    return jaxpr.replace(constvars=jaxpr.invars[:constants], invars=jaxpr.invars[constants:])


def _layout_barrier(a: Array) -> Array:
    """`a`, passed through a flat array, so that no layout in memory is handed across.

    On a CPU, XLA lets LAPACK's layout by columns spread to an FFT, which then refuses to run.
    """
    return lax.optimization_barrier(a.ravel()).reshape(a.shape)


def _interpret(jaxpr: Any, constants: Any, inputs: list[Array]) -> list[Any]:
    """Run a jaxpr inside `shard_map`, one operation at a time.

    There the type of a value says whether it varies between devices, and the jaxpr holds casts
    (`pvary`) that suited the arguments it was traced on. Those are skipped, and made anew.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else known[a] for a in atoms]

    for equation in jaxpr.eqns:
        primitive, values = equation.primitive, read(equation.invars)
        if primitive.name == "jit":
            inner = equation.params["jaxpr"]
            values = _interpret(inner.jaxpr, inner.consts, values)
        elif primitive.name != "pvary":
            with equation.ctx.manager:
                out = primitive.bind(*alike(values), **primitive.get_bind_params(equation.params))
            values = out if primitive.multiple_results else [out]
        known.update(zip(equation.outvars, values, strict=True))
    return read(jaxpr.outvars)
