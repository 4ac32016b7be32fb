"""A user's function as a pytree."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxsvt._base.checks import is_traced
from jaxsvt._base.loops import alike, on_mesh_of, varying
from jaxsvt._base.tree import Tree, static

T = TypeVar("T")
_ORDERS = 3  # Of derivatives, in which two custom rules may differ.
_RULES = "custom_jvp_call", "custom_vjp_call"


class _Program:
    """A jaxpr that compares by content, so that a fresh closure does not compile again.

    A pickle keeps only its `digest`, by which it is recognised when it is given again.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self._hidden: list[Any] = []  # What can be told apart only by its identity.
        digest, found = hashlib.sha256(), jaxpr
        for order in range(_ORDERS + 1):
            digest.update(re.sub(r"0x[0-9a-f]+", "", str(found)).encode())
            parts = list(_contents(found))
            for part in parts:
                if isinstance(part, bytes):
                    digest.update(part)
                elif part is not None:
                    self._hidden.append(part)
            if order == _ORDERS or not any(part is None for part in parts):
                break
            if (found := _derivative(found)) is None:
                self._hidden.append(object() if order == 0 else None)
                break
        self.digest = digest.digest()

    @property
    def is_storable(self) -> bool:
        return self.jaxpr is not None and not self.jaxpr.eqns

    @functools.cached_property
    def has_fft(self) -> bool:
        return _has_fft(self.jaxpr)

    def __getstate__(self) -> dict[str, Any]:
        return dict(jaxpr=self.jaxpr if self.is_storable else None, digest=self.digest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["jaxpr"] is None:
            vars(self).update(state, _hidden=["stored"])
        else:
            vars(self).update(vars(_Program(state["jaxpr"])))

    def __deepcopy__(self, memo: Any) -> "_Program":
        return self

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, _Program) and self.digest == other.digest
        return alike and self._hidden == cast(_Program, other)._hidden


def _derivative(program: Any) -> Any:
    """The jaxpr of the pullback, in which custom rules are written out. None if there is none."""
    closed = program if hasattr(program, "consts") else None
    jaxpr = program.jaxpr if closed else program

    def pullback(*inputs: Array) -> Any:
        count = len(inputs) - len(jaxpr.invars)
        constants = closed.consts if closed else inputs[:count]
        out, back = jax.vjp(lambda *a: _evaluate(jaxpr, constants, *a), *inputs[count:])
        return [a for a in back(out) if a.dtype != jax.dtypes.float0]

    variables = jaxpr.invars if closed else [*jaxpr.constvars, *jaxpr.invars]
    try:
        return jax.make_jaxpr(pullback)(*(variable.aval for variable in variables))
    except Exception:  # A user's rule can refuse in any way. A solver that needs it will say so.
        return None


def _contents(program: Any) -> Iterator[Any]:
    """What printing leaves out: numbers as bytes, None for a custom rule, and other functions."""
    for constant in getattr(program, "consts", ()):
        yield object() if is_traced(constant) else _bytes(constant)
    for equation in program.eqns:
        yield from (_bytes(v.val) for v in equation.invars if isinstance(v, core.Literal))
        if rule := equation.primitive.name in _RULES:
            yield None
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from _contents(value)
            elif isinstance(value, np.ndarray):
                yield _bytes(value)
            elif not rule and (callable(value) or hasattr(value, "call_wrapped")):
                yield value


def _has_fft(program: Any) -> bool:
    return any(
        equation.primitive.name == "fft"
        or any(_has_fft(p) for p in jax.tree.leaves(equation.params) if hasattr(p, "eqns"))
        for equation in program.eqns
    )


def _by_rows(a: Array) -> Array:
    """`a`, passed through a flat array, so that no layout in memory is handed across.

    On a CPU, XLA lets LAPACK's layout by columns spread to an FFT, which then refuses to run.
    """
    return lax.optimization_barrier(a.ravel()).reshape(a.shape)


def _evaluate(jaxpr: Any, constants: Any, *inputs: Array) -> Any:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, constants))(*inputs)


def _evaluate_anew(jaxpr: Any, constants: Any, *inputs: Array) -> list[Any]:
    """Inside `shard_map` a jaxpr says which of its values vary over the devices. Now others do."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else known[a] for a in atoms]

    for equation in jaxpr.eqns:
        primitive, found = equation.primitive, read(equation.invars)
        if inner := primitive.name == "jit" and equation.params["jaxpr"]:
            found = _evaluate_anew(inner.jaxpr, inner.consts, *found)
        elif primitive.name != "pvary":
            with equation.ctx.manager:
                out = primitive.bind(*alike(found), **primitive.get_bind_params(equation.params))
            found = out if primitive.multiple_results else [out]
        known.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _bytes(value: Any) -> bytes:
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


class Closure(Tree):
    """A function of one array. The arrays that it closes over are the leaves."""

    constants: tuple[Array, ...]
    program: _Program = static()

    def __call__(self, x: Array) -> Array:
        return self._run([x])[0]

    def _run(self, inputs: list[Array]) -> list[Array]:
        if self.program.jaxpr is None:
            raise ValueError(
                "This was pickled without its function. Call the solver as before, with it as "
                "`init`; `max_steps=0` takes no step."
            )
        run = _evaluate_anew if varying((self.constants, inputs)) else _evaluate
        guard = _by_rows if self.program.has_fft else lambda a: a
        return list(map(guard, run(self.program.jaxpr, self.constants, *map(guard, inputs))))


def reattached(stored: T, fresh: Any) -> T:
    """`stored`, with each function that `fresh` has too taken from there."""

    def is_closure(node: Any) -> bool:
        return isinstance(node, Closure)

    known = {
        c.program.digest: c.program for c in jax.tree.leaves(fresh, is_closure) if is_closure(c)
    }

    def one(node: Any) -> Any:
        if not is_closure(node):
            return node
        return node.replace(program=known.get(node.program.digest, node.program))

    return jax.tree.map(one, stored, is_leaf=is_closure)


def close(
    fn: Callable[[Array], Any],
    shape: tuple[int, ...],
    dtype: np.dtype,
    argument: Any = None,
    if_complex: str = "`fn` returns complex numbers, but it must return real ones.",
    beside: Any = (),
) -> Closure:
    """Trace `fn` on arrays of this shape, with full-precision products and a result of `dtype`.

    `argument` is the dtype of its input, if that differs. `if_complex` is the error for a complex
    result where `dtype` is real. On a mesh, the input is typed like the array it is `beside`.
    """

    def checked(x: Array) -> Array:
        out = jax.numpy.asarray(fn(x))
        if jax.numpy.iscomplexobj(out) and dtype.kind != "c":
            raise ValueError(if_complex)
        return out.astype(dtype)

    if not callable(fn):
        raise ValueError(f"`fn` must be a function, but it is {type(fn).__name__}.")
    traced, _ = trace(checked, (jax.ShapeDtypeStruct(shape, argument or dtype),), beside)
    return Closure(tuple(map(jax.numpy.asarray, traced.consts)), _Program(traced.jaxpr))


def trace(fn: Callable[..., Any], examples: tuple[Any, ...], beside: Any) -> tuple[Any, Any]:
    """The closed jaxpr, with full-precision products, and the shapes of its result."""
    if varying(beside):
        examples = alike(jax.tree.map(jax.numpy.zeros_like, examples), beside)
    with jax.default_matmul_precision("highest"), on_mesh_of(beside, tracing=True):
        # JAX remembers a function's trace, and would miss that a variable it reads has changed.
        return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
