"""How time and memory grow with the number of entries.

    python -m benchmarks.scaling            ten times the entries
    python -m benchmarks.scaling --netflix  480,189 x 17,770 with 100M entries: about 13 GB

Each size runs in a process of its own, so that each has its own peak of memory.
"""

import argparse
from typing import Any

import jax
from scipy import sparse

import jaxsvt
from benchmarks.common import apart, freedom, instance, once, peak_memory, table, timed
from benchmarks.patterns import power_law

RANK = 10
STEPS = 5


def step_cost(n: int, count: int) -> list[float]:
    """Milliseconds for a step of `svt`, the MB that it holds, and the whole process's peak."""
    problem = instance(n, RANK, count).entries()
    state = jaxsvt.svt_init(problem, max_rank=RANK)

    def steps(state: Any, problem: jaxsvt.Problem) -> Any:
        return jax.lax.fori_loop(0, STEPS, lambda _, s: jaxsvt.svt_step(s, problem), state)

    compiled = jax.jit(steps).lower(state, problem).compile()
    sizes = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    seconds = timed(lambda: compiled(state, problem)).seconds
    return [1e3 * seconds / STEPS, held / 1e6, 1e3 * peak_memory()]


def growth(title: str, *sizes: tuple[int, int]) -> None:
    costs = [apart(step_cost, *size) for size in sizes]
    rows = [[f"{n:,}", f"{c:,}", *cost] for (n, c), cost in zip(sizes, costs, strict=True)]
    rows.append(["ratio", "10", *(large / small for small, large in zip(*costs, strict=True))])
    table(title, ["n", "entries", "ms per step", "MB of arrays", "MB at the process's peak"], rows)


def netflix() -> list[Any]:
    case = power_law((480_189, 17_770), RANK, 100_000_000)
    matrix = sparse.coo_array((case.values, (case.rows, case.cols)), case.shape)
    fit, seconds = once(lambda: jaxsvt.complete(matrix))
    peak = peak_memory()
    return [f"{matrix.nnz:,}", fit.rank, case.error(*fit.x.factors()), seconds, peak]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--netflix", action="store_true")
    if parser.parse_args().netflix:
        header = ["entries", "rank found", "error", "s, compilation included", "peak GB"]
        table("`complete` at the Netflix data's shape", header, [netflix()])
        return
    count = 6 * freedom(5000, RANK)
    growth("Ten times the entries, in one shape", (10_000, count), (10_000, 10 * count))
    growth("Ten times the entries, rows and columns", (5000, count), (50_000, 10 * count))


if __name__ == "__main__":
    main()
