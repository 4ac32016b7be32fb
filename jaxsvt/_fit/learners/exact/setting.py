"""A problem made ready for an exact fit: its figures on the host, and fits of a fixed rank."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsvt._base.arithmetic import eps
from jaxsvt._base.lowrank import LowRank, Product
from jaxsvt._fit.learners.exact.alternating import NARROW, BothWays, ByRows, Pace, Swept, alternate
from jaxsvt._fit.tools.backend import compiled, namespace
from jaxsvt._fit.tools.host import HostProblem
from jaxsvt._fit.tools.padding import pad_to
from jaxsvt._problems.base import Sampled

# Up to this many stored numbers a fit takes so little time that it can be thorough.
_SMALL = 200_000


@compiled
def _survey(problem: Sampled, shape: Any) -> tuple[BothWays, Array]:
    xp = namespace(problem.b)
    # A power of two divides exactly, and keeps squares finite.
    unit = xp.ldexp(xp.ones((), problem.dtype), xp.frexp(xp.abs(problem.b).max())[1] - 1)
    problem = problem.with_b(problem.b / unit)

    def side(p: Sampled, m: Array, n: Array) -> tuple[ByRows, Array, Array]:
        cover = p.row_sums(xp.square(p.root))[:, None] / n.astype(p.dtype)
        counts = p.row_sums((p.root > 0).astype(p.dtype))
        fewest = xp.min(xp.where(xp.arange(len(counts)) < m, counts, xp.inf))
        return (
            ByRows(p, cover, counts.sum() / m.astype(p.dtype), m.astype(p.dtype)),
            fewest,
            counts.sum(),
        )

    rows, a, count = side(problem, *shape)
    cols, b, _ = side(problem.transposed(), *shape[::-1])
    centre = xp.sum(problem.root * problem.b) / xp.sum(xp.square(problem.root))
    spread = xp.linalg.norm(problem.b - centre * problem.root)
    size, fewest = xp.linalg.norm(problem.b), xp.minimum(a, b)
    mean = rows.cover.sum() / rows.lines
    return (rows, cols), xp.stack([unit, size, spread, count, mean, fewest])


class Setting(NamedTuple):
    """The data divided by `unit`. Factors go in and out as host arrays with no padding."""

    sides: BothWays
    shape: tuple[int, int]  # The problem may have more lines, which are empty.
    unit: float
    size: float  # ‖b‖
    spread: float  # The same about the mean. Residuals are judged by this, so offsets hide nothing.
    entries: float
    mean: float  # The mean weight, gaps included.
    fewest: float  # The entries in the emptiest row or column.

    @classmethod
    def of(cls, problem: Sampled | HostProblem, shape: tuple[int, int]) -> "Setting":
        sides, figures = _survey(problem, np.array(shape, np.int32))
        return cls(sides, shape, *np.asarray(figures).tolist())

    @property
    def problem(self) -> Sampled:
        return self.sides[0].problem

    @property
    def small(self) -> bool:
        return self.problem.storage <= _SMALL

    def spare(self, rank: Any) -> Any:
        """The entries beyond the degrees of freedom of this rank."""
        return self.entries - rank * (sum(self.shape) - rank)

    def highest_rank(self) -> int:
        """The highest rank at which an exact fit would be evidence of anything."""
        if not self.spread > self.size * eps(self.problem.dtype) ** 0.4:
            return 0
        return int(np.sum(self.spare(np.arange(1, self.fewest + 1)) >= self.entries / 6 + 1))

    def fit(self, left: Any, right: Any, misfit: float, goal: float) -> Swept:
        """Sweep from factors whose residual has norm `misfit`. With zero there is no ridge."""
        k = left.shape[1]
        start = Product(*self.padded(left, right))
        found = alternate(self.sides, start, misfit**2, self.spare(k), goal, self._pace(k))
        x, (m, n) = jax.device_get(found.x), self.shape
        return found._replace(x=Product(x.left[:m], x.right[:n]))

    def padded(self, left: Any, right: Any, columns: bool = True) -> tuple[Any, Any]:
        """Factors with the problem's lines, and with `columns` a width that programs share."""
        k, (m, n), dtype = left.shape[1], self.problem.shape, self.problem.dtype
        grain = 16 if k > NARROW else NARROW if self.small else NARROW // 3
        k += -k % grain * (columns and not isinstance(self.problem, HostProblem))
        return pad_to(left.astype(dtype), m, k), pad_to(right.astype(dtype), n, k)

    def _pace(self, rank: int) -> Pace:
        """Young's over-relaxation, if the factors are coupled as two random subspaces would be."""
        m, n = self.shape
        a, b = rank * m / self.entries, rank * n / self.entries
        cosine = min(math.sqrt(abs(a * (1 - b))) + math.sqrt(abs(b * (1 - a))), 0.95)
        relax = 2 / (1 + math.sqrt(1 - cosine**2 * max(1 - self.entries / (m * n), 0)))
        # Few entries per unknown leave the rows' own systems ill-conditioned.
        steps = (3 if rank <= NARROW else 2) * (2 if a + b > 1 / 3 else 1)
        return Pace(np.int32(steps), np.array(relax, self.problem.dtype))

    def trim(self, x: Product, floor: float) -> LowRank:
        """The components of `x` that add more than `floor` to the norm of its observed entries."""
        (p, a), (q, b) = (np.linalg.qr(np.nan_to_num(f, posinf=0, neginf=0)) for f in x.factors())
        u, s, vt = np.linalg.svd(a.astype(float) @ b.T, full_matrices=False)
        k = int(np.sum(s * self.mean**0.5 > floor))
        leaves: list[Any] = [f[..., :k].astype(p.dtype) for f in (u, s, vt.T)]
        return LowRank(p @ leaves[0], leaves[1], q @ leaves[2])
