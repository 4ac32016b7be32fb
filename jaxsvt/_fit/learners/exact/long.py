"""An exact fit to a long table: search a sample of its lines, and solve for the others.

Noise shows in the sample, so a table that has no exact fit costs the same at any length.
"""

import numpy as np

from jaxsvt._base.lowrank import LowRank
from jaxsvt._fit.learners.exact.search import NOISELESS, fit_exact
from jaxsvt._fit.models.spectrum import svd_of
from jaxsvt._fit.tables.observed import Observed
from jaxsvt._fit.tools import stacks
from jaxsvt._fit.tools.backend import over_lines
from jaxsvt._fit.tools.host import HostProblem, dots
from jaxsvt._fit.tools.layout import Layout
from jaxsvt._fit.tools.packed import triangle
from jaxsvt._fit.tools.sample import Part, some_lines
from jaxsvt._fit.tools.units import rms

# The sample has this many lines for each of the short side, which then holds few of the unknowns.
_EACH, _FEWEST = 20, 400
# A line is pinned if its entries magnify an error by less than this, and leave it this small.
_MAGNIFIED, _LOOSE = 1e5, 1e-3


def _size(data: Observed) -> int:
    return max(_EACH * min(data.shape), _FEWEST)


def is_long(layout: Layout) -> bool:
    """Whether the sample is a small part of the table."""
    return layout.dense and max(layout.data.shape) >= 4 * _size(layout.data)


def _problem(data: Observed) -> HostProblem:
    """In float64, since a line with few entries magnifies the error of the short side."""
    layout = Layout(data)
    layout.precise = True
    problem = layout.for_sweeps(data.values)
    return problem.transposed() if data.long_axis else problem


def _solve(problem: HostProblem, basis: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's least-squares factors, and by how much they magnify an error in its entries."""
    i, j, place = triangle(basis.shape[1])
    grams = problem.adjoint(problem.root).dot(basis[:, i] * basis[:, j])

    def some(gram: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inverse = stacks.invert(gram[:, place])
        squares = np.einsum("lii->l", inverse) * gram[:, np.diag(place)].mean(axis=1)
        return stacks.times(inverse, slope), np.sqrt(squares)

    with np.errstate(all="ignore"):
        return over_lines(some, len(place), grams, problem.adjoint(problem.b).dot(basis))


def fit_long(data: Observed, rank: int | None) -> LowRank | None:
    """As `fit_exact`, for entries whose largest is near one."""
    axis = data.long_axis
    own, other = data.lines(axis), data.lines(1 - axis)
    counts = np.bincount(own, minlength=data.shape[axis])
    if not counts.min():
        return None
    # No rank is above the entries of a line, so twice those determine a line of the short side.
    chosen = some_lines(data, _size(data), 2 * counts.mean() + 20)
    chosen[counts.argmin()] = True  # It limits the rank.
    # Lines that the first sample does not explain may hold more components, and join the second.
    for _ in range(2):
        if (found := fit_exact(_problem(Part.of(data, axis, chosen).data), rank)) is None:
            return None
        basis = np.asarray(found.v)
        factors, magnified = _solve(_problem(data), basis)
        if not magnified.max() < _MAGNIFIED:
            return None
        residual = data.values - dots(factors, basis, own, other)
        squares, energies = (np.bincount(own, np.square(a)) for a in (residual, data.values))
        unexplained = np.flatnonzero(squares > (10 * NOISELESS) ** 2 * energies)
        if not len(unexplained):
            if rms(residual) * max(magnified.max() / _LOOSE, 1 / NOISELESS) > data.values.std():
                return None
            return LowRank(*svd_of(*((basis, factors) if axis else (factors, basis))))  # type: ignore[arg-type]
        chosen[np.random.default_rng(0).permutation(unexplained)[: _size(data)]] = True
    return None
