"""Tell whether two jaxprs compute the same function, with the same derivatives.

`jax.jit` compares functions by identity, so a lambda that is written anew for each call would
compile anew. Their jaxprs print alike, but so do some that differ: printing leaves out large
arrays, callbacks, and the custom rules for derivatives.
"""

import hashlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxsvt._base.checks import is_traced

_ORDERS = 3  # The highest derivative in which two custom rules are told apart.
_CUSTOM_RULES = "custom_jvp_call", "custom_vjp_call"


class Fingerprint(NamedTuple):
    digest: bytes  # Of the text and the numbers.
    opaque: list[Any]  # Objects, such as callbacks, that can be compared only by identity.


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of all that are nested in it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in filter(_is_jaxpr, jax.tree.leaves(equation.params)):
            yield from equations(inner)


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def _bytes(value: Any) -> bytes:
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _unprinted(jaxpr: Any) -> Iterator[Any]:
    """What its text leaves out: numbers, as bytes, and opaque objects."""
    for constant in getattr(jaxpr, "consts", ()):
        yield object() if is_traced(constant) else _bytes(constant)
    for equation in jaxpr.eqns:
        yield from (_bytes(v.val) for v in equation.invars if isinstance(v, core.Literal))
        for value in jax.tree.leaves(equation.params):
            if _is_jaxpr(value):
                yield from _unprinted(value)
            elif isinstance(value, np.ndarray):
                yield _bytes(value)
            elif callable(value) or hasattr(value, "call_wrapped"):
                # A custom rule is a new object each time. It is compared by what it computes.
                if equation.primitive.name not in _CUSTOM_RULES:
                    yield value


def _pullback(jaxpr: Any) -> Any:
    """The closed jaxpr of its reverse derivative, with custom rules written out; or None."""
    is_closed = hasattr(jaxpr, "consts")
    bare = jaxpr.jaxpr if is_closed else jaxpr
    variables = bare.invars if is_closed else [*bare.constvars, *bare.invars]

    def fn(*inputs: Array) -> Any:
        count = len(inputs) - len(bare.invars)
        constants = jaxpr.consts if is_closed else inputs[:count]
        return core.jaxpr_as_fun(core.ClosedJaxpr(bare, constants))(*inputs[count:])

    def pullback(*inputs: Array) -> Any:
        out, back = jax.vjp(fn, *inputs)
        return [a for a in back(out) if a.dtype != jax.dtypes.float0]

    try:
        return jax.make_jaxpr(pullback)(*(variable.aval for variable in variables))
    except Exception:  # A user's rule can refuse in any way. A solver that needs it will say so.
        return None


def fingerprint(jaxpr: Any) -> Fingerprint:
    """Hash the jaxpr, then its derivative, and so on for as long as custom rules remain."""
    digest, opaque = hashlib.sha256(), []
    if hasattr(jaxpr, "with_consts"):
        # Newer JAX attaches the arrays that were closed over. Each call is given its own.
        jaxpr = jaxpr.with_consts([])
    for order in range(_ORDERS + 1):
        digest.update(re.sub(r"0x[0-9a-f]+", "", str(jaxpr)).encode())  # Without addresses.
        for part in _unprinted(jaxpr):
            digest.update(part) if isinstance(part, bytes) else opaque.append(part)
        if order == _ORDERS or not any(e.primitive.name in _CUSTOM_RULES for e in equations(jaxpr)):
            break
        if (jaxpr := _pullback(jaxpr)) is None:
            # With no first derivative nothing is known of its rules, so it equals no other.
            # Many rules have only a first, and are alike if that is.
            opaque.append(object() if order == 0 else None)
            break
    return Fingerprint(digest.digest(), opaque)
