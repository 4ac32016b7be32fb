"""Check answers and gradients on JAX's default backend, against NumPy in float64.

    python -m tests.device [NAME ...]

This is `make test-device`. It runs as users do, in float32 with default settings, and needs only
jaxsvt's own dependencies. It prints a line for each call, and fails if any is off.
"""

import sys
import time
import traceback

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.workloads import describe_backend, with_gradient, workloads

# Relative errors. Solvers stop at a residual of up to 1e-4, and the operator only rounds.
OPERATOR_LIMITS = 2e-5, 2e-4
SOLVER_LIMITS = 1e-3, 1e-2
STEP = 1e-5  # Of the central differences.


def errors(workload):
    """Of the answer and of the gradient, and whether the call converged."""
    rng = np.random.default_rng(1)
    weights = rng.standard_normal(workload.data.seen.shape, np.float32)
    gradient, (x, converged) = with_gradient(workload, weights)(workload.data.left)
    gradient = np.asarray(gradient, float)

    left = workload.data.left.astype(float)
    wanted = workload.reference(left)
    # The worst member of a stack counts.
    size = np.linalg.norm(wanted, axis=(-2, -1))
    answer_error = np.max(np.linalg.norm(np.asarray(x) - wanted, axis=(-2, -1)) / size)

    # Along a Gaussian direction, the error of the slope is about that of the gradient in norm.
    misses = []
    for direction in rng.standard_normal((2, *left.shape)):
        ahead, behind = (workload.reference(left + step * direction) for step in (STEP, -STEP))
        slope = np.sum(weights * (ahead - behind)) / (2 * STEP)
        misses.append(abs(np.sum(gradient * direction) - slope))
    return answer_error, np.max(misses) / np.linalg.norm(gradient), np.all(converged)


def passes(workload):
    start = time.perf_counter()
    try:
        answer, gradient, converged = errors(workload)
    except Exception:  # A call that this backend cannot compile must not hide the others.
        traceback.print_exc()
        print(f"FAILED {workload.name}", flush=True)
        return False
    limits = OPERATOR_LIMITS if "threshold" in workload.name else SOLVER_LIMITS
    passed = converged and answer < limits[0] and gradient < limits[1]
    print(
        f"{'ok' if passed else 'FAILED':6} {workload.name:26} answer off by {answer:.0e}, "
        f"gradient by {gradient:.0e}, {time.perf_counter() - start:.0f} s"
        + ("" if converged else ", not converged"),
        flush=True,
    )
    return passed


def main(names):
    threadpool_limits(1, "blas")  # More only slow the references' small SVDs.
    print(describe_backend(), flush=True)
    # Both sides are above 64, where the solvers take a partial SVD.
    every = workloads((90, 70), (8, 24, 20))
    results = [passes(each) for each in every if each.name.startswith(tuple(names) or "")]
    print(f"{sum(results)} of {len(results)} passed")
    return 0 if results and all(results) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
