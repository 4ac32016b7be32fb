"""Compile a small program for a CPU in a fraction of the time, at little cost in its speed.

JAX takes such options only for an outermost program, so under a user's `jit` nothing changes.
"""

import enum
import math
import os
from importlib.metadata import version
from typing import Any

import jax
from jax.extend import core


class Haste(enum.Enum):
    MODEST = enum.auto()  # Such arrays gain nothing from the newer generator, or costlier passes.
    SMALL = enum.auto()  # Nor do short sums from being split into three kernels.
    BARE = enum.auto()  # No optimiser: elementwise work and gathers take five times as long.


_MODEST: dict[str, Any] = {"xla_backend_optimization_level": 1}
if version("jaxlib").startswith("0.10."):  # Later releases have only the newer generator.
    _MODEST["xla_cpu_use_fusion_emitters"] = False
OPTIONS = {
    Haste.MODEST: _MODEST,
    Haste.SMALL: _MODEST | {"xla_disable_hlo_passes": "tree_reduction_rewriter"},
    Haste.BARE: _MODEST | {"xla_backend_optimization_level": 0},
}

with jax.core.eval_context():
    _OUTERMOST = core.get_opaque_trace_state()


def size(arguments: Any) -> float:
    """That of the largest array. Infinite unless this is an outermost call on one CPU device."""
    chosen = os.environ.get("XLA_FLAGS", "")
    if core.get_opaque_trace_state() != _OUTERMOST or any(
        n in chosen for n in OPTIONS[Haste.SMALL]
    ):
        return math.inf
    shaped = (a for a in jax.tree.leaves(arguments) if getattr(a, "shape", None))
    most = max(shaped, key=lambda a: math.prod(a.shape), default=None)
    if not isinstance(most, jax.Array) or isinstance(most, jax.core.Tracer):
        return math.inf
    return most.size if [d.platform for d in most.devices()] == ["cpu"] else math.inf
