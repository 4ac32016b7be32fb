"""Penalties on the singular values `σ₁ ≥ σ₂ ≥ …`, for `terms.low_rank(mu, penalty=...)`.

With one that is not convex, `minimize` first solves the model with the nuclear norm in its place,
and goes on from there to a stationary point. That need not be the global minimum.
"""

from jaxsvt._terms.penalties import log, rank, truncated, weighted

__all__ = ["log", "rank", "truncated", "weighted"]
