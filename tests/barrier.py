"""An independent 64-bit reference for small convex problems, by a log-barrier method in NumPy.

It minimises `mu‖X‖_* + Σ loss(A vec(X) - b)`. The barrier smooths each `|t|` to a function whose
slope is `t / (ε + √(t² + ε²))`, and damped Newton steps follow the minimum as `ε` falls. Newton's
method does not depend on the scaling of `A`, and its last Hessian gives the derivatives.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg


def _absolute(t, width):
    """The value, slope and curvature of the smoothed `|t|`."""
    root = np.hypot(t, width)
    total = width + root
    return root - width * np.log(total), t / total, width / (root * total)


def _nuclear(x, width):
    """The gradient of the smoothed norm of a tall `x`, and a square root of its Hessian."""
    m, n = x.shape
    u, s, vt = np.linalg.svd(x)
    root = np.hypot(s, width)
    slope = s / (width + root)
    # The divided differences of the slope, in a form without cancellation.
    cross = s[:, None] * root + root[:, None] * s
    sums = s[:, None] + s + 1e-300
    symmetric = width * (1 + width * sums / (cross + 1e-300 * width))
    symmetric /= np.outer(width + root, width + root)
    skew = (slope[:, None] + slope + 1e-300 / (2 * width)) / sums
    basis = np.einsum("ai,jb->ijab", u, vt).reshape(m, n, -1)
    core, swapped = basis[:n], basis[:n].transpose(1, 0, 2)
    inside = np.sqrt(symmetric)[..., None] * (core + swapped) / 2
    inside += np.sqrt(skew)[..., None] * (core - swapped) / 2
    outside = basis[n:] / np.sqrt(width + root)[:, None]
    return (u[:, :n] * slope @ vt).ravel(), np.vstack([inside, outside]).reshape(m * n, -1)


class Reference(NamedTuple):
    x: np.ndarray
    in_b: np.ndarray  # The Jacobian of `vec(x)`.
    in_mu: np.ndarray


def minimum(a, b, mu, shape, absolute=False, widths=(1e-10, 1e-12)):
    """The answer under the squared or the `absolute` loss, for each of the last `widths`.

    They are relative to its size. Where the derivatives at two widths differ, there is a kink.
    """
    a, b, mu = np.float64(a), np.float64(b), float(mu)
    x = np.zeros(shape).ravel()
    size = np.linalg.norm(b) / np.linalg.norm(a, 2)
    width, found = 1e3 * size, []

    def loss(x):
        r = a @ x - b
        return _absolute(r, mu * width) if absolute else (r**2 / 2, r, np.ones_like(r))

    def objective(x):
        s = np.linalg.svd(x.reshape(shape), compute_uv=False)
        return loss(x)[0].sum() + mu * _absolute(s, width)[0].sum()

    def solve(rhs):
        return scipy.linalg.cho_solve((factor, False), rhs, check_finite=False)

    for _ in range(1000):
        (_, slope, curvature), (polar, half) = loss(x), _nuclear(x.reshape(shape), width)
        rows = np.vstack([np.sqrt(curvature)[:, None] * a, np.sqrt(mu) * half])
        factor = np.linalg.qr(rows, mode="r")
        gradient = a.T @ slope + mu * polar
        step = -solve(gradient)
        decrement = np.sqrt(max(-gradient @ step, 0) / (mu * width))
        length, before = 1.0, objective(x)
        safe = 1 if decrement < 0.2 else 1 / (1 + decrement)  # By self-concordance.
        while length > safe and objective(x + length * step) > before:
            length /= 2
        x = x + length * step
        wanted = widths[len(found)] * max(np.linalg.norm(x), 1e-3 * size)
        if width > 1.01 * wanted:
            width = max(width / 10, wanted) if decrement < 1 else width
        elif decrement < 2e-3:
            found.append(Reference(x.reshape(shape), solve(a.T * curvature), -solve(polar)))
            if len(found) == len(widths):
                return found
    raise RuntimeError("The reference did not converge.")
