"""A lower optimisation level for small programs on a CPU, which halves the time to compile them.

JAX takes compiler options only for an outermost program, so under a user's `jit` nothing changes.
"""

import math
import os
from typing import Any

import jax
from jax.extend import core

# The most numbers in one array at which a program loses no speed by the options: if it is a loop,
# and if it runs once in a solve.
SMALL_LOOP, SMALL_ONCE = 2**16, 2**20

OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):  # Later releases have only the newer code generator.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False

with jax.core.eval_context():
    _OUTERMOST = core.get_opaque_trace_state()


def takes_options(arguments: Any, most: int) -> bool:
    """Whether this is an outermost call on one CPU device, with no array of over `most` numbers.

    A user who has set one of the options in `XLA_FLAGS` keeps that choice.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if core.get_opaque_trace_state() != _OUTERMOST or any(name in flags for name in OPTIONS):
        return False
    shaped = (a for a in jax.tree.leaves(arguments) if getattr(a, "shape", None))
    largest = max(shaped, key=lambda a: math.prod(a.shape), default=None)
    if not isinstance(largest, jax.Array) or isinstance(largest, jax.core.Tracer):
        return False
    return largest.size <= most and [d.platform for d in largest.devices()] == ["cpu"]
