"""Exhaustive grids of cases. CI runs a seeded sample of each, and `make test-sweeps` the rest."""

import numpy as np
import pytest


def covering(cases, seed):
    """A seeded sample of these tuples in which every value of every position occurs."""
    order = [cases[i] for i in np.random.default_rng(seed).permutation(len(cases))]
    missing, sample = {pair for case in cases for pair in enumerate(case)}, []
    while missing:
        sample.append(max(order, key=lambda case: len(missing & set(enumerate(case)))))
        missing -= set(enumerate(sample[-1]))
    return sample


def sweep(cases, seed=0):
    """Parameters for all `cases`, of which `make test-long` runs a sample."""
    sample = covering(cases, seed)
    return [
        pytest.param(*case, marks=pytest.mark.long if case in sample else pytest.mark.sweep)
        for case in cases
    ]
