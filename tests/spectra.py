"""Matrices with chosen singular values, and NumPy references for thresholding."""

import numpy as np

TAU = 1.0
SHAPES = {"tall": (7, 5), "wide": (5, 7), "square": (5, 5)}
# Rotation blurs a tie by rounding error; the "exact" spectra stay on the diagonal.
SPECTRA = {
    "distinct": [4.0, 3.0, 2.0, 0.5, 0.2],
    "exact ties": [3.0, 3.0, 3.0, 0.5, 0.5],
    "blurred ties": [3.0, 3.0, 3.0, 0.5, 0.5],
    "near ties": [3.0 + 1e-9, 3.0, 2.0, 0.5 + 1e-12, 0.5],
    "all kept": [2.0, 2.0, 2.0, 2.0, 2.0],
    "rank deficient": [3.0, 2.0, 0.0, 0.0, 0.0],
    "exact zeros": [3.0, 3.0, 0.0, 0.0, 0.0],
    "all zero": [0.0, 0.0, 0.0, 0.0, 0.0],
    "zero column": [4.0, 3.0, 2.0, 0.5, 0.2],
}


def gaussian(seed, shape, dtype=np.float64):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        a = a + 1j * rng.standard_normal(shape)
    return a.astype(dtype)


def with_values(values, shape, dtype=np.float64, seed=0):
    u, v = (
        np.linalg.qr(gaussian(seed + i, (n, len(values)), dtype))[0] for i, n in enumerate(shape)
    )
    return (u * values @ v.conj().T).astype(dtype)


def matrix(name, shape, dtype=np.float64):
    y = with_values(SPECTRA[name], shape, dtype)
    if name.startswith("exact"):
        y = np.zeros_like(y)
        np.fill_diagonal(y, SPECTRA[name])
    if name == "zero column":
        y[:, 1] = 0
    return y


def reference(y, tau, hard=False):
    u, s, vh = np.linalg.svd(np.asarray(y) * np.float64(1), full_matrices=False)
    return u * np.where(s > tau, s if hard else s - tau, 0)[..., None, :] @ vh


def slope(fn, step=1e-3):
    """The derivative at zero of a function of one number, by a five-point difference."""
    return (8 * (fn(step) - fn(-step)) - (fn(2 * step) - fn(-2 * step))) / (12 * step)
