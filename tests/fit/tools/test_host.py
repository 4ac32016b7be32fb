"""What NumPy does in place of compiled programs, against plain formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsvt._base.lowrank import Product
from jaxsvt._fit.tools import layout, stacks
from tests.fit.cases import hidden, low_rank, observed, scattered


@pytest.mark.parametrize(("count", "size"), [(3, 5), (200, 1), (200, 11), (4, 30), (2, 101)])
def test_a_stack_is_inverted_and_one_broken_matrix_spoils_no_other(count, size):
    roots = np.random.default_rng(0).normal(size=(count, size, 2 * size))
    matrices = roots @ roots.mT
    wanted = np.linalg.inv(matrices)
    matrices[0] *= -1
    given = matrices.copy()
    found = stacks.invert(given)
    assert np.isnan(found[0]).all() and (given == matrices).all()
    assert_allclose(found[1:], wanted[1:], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("dense", [0.0, 2.0], ids=["table", "entries"])
@pytest.mark.parametrize("shape", [(9, 6), (6, 9)])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_problem_and_its_transpose_act_as_their_matrices(dense, shape, weighted, monkeypatch):
    monkeypatch.setattr(layout, "_DENSE", dense)
    rng, full = np.random.default_rng(0), low_rank(*shape, 6)
    data = observed(hidden(full, scattered(shape, 0.4)))
    data = data.subset(rng.permutation(len(data.values)))
    weights = rng.uniform(1, 2, len(data.values)) if weighted else None
    problem = layout.Layout(data.replace(weights=weights)).for_sweeps(data.values, np.arange(3))
    w = np.zeros(shape)
    w[data.rows[3:], data.cols[3:]] = weights[3:] if weighted else 1
    for side, weight, values in (problem, w, full), (problem.transposed(), w.T, full.T):
        left, right = (rng.normal(size=(size, 2)) for size in side.shape)
        residual, wanted = side.b - side.apply(Product(left, right)), values - left @ right.T
        assert_allclose(side.adjoint(residual).dot(right), weight * wanted @ right)
        assert_allclose(side.adjoint(residual).tdot(left), (weight * wanted).T @ left)
        for axis, sums in enumerate(side.line_sums(residual**2)):
            assert_allclose(sums, np.sum(weight * wanted**2, axis=1 - axis))
