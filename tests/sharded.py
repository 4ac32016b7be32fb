"""What `test_sharding.py` runs in other processes, and the problem that both sides solve.

python -m tests.sharded OUTPUT CASES                         on four simulated devices
python -m tests.sharded OUTPUT in_two_processes PORT INDEX   with two devices each
"""

import functools
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsvt
from tests.manual import examples

SHAPE = (96, 72)
SOLVERS = {
    "solve": functools.partial(jaxsvt.solve, mu=1.0, tol=1e-10, max_rank=4),
    "svt": functools.partial(jaxsvt.svt, tol=1e-10, max_rank=4),
}


def table(seed=0):
    """A matrix of rank two, and a mask with rows of uneven length."""
    rng, (m, n) = np.random.default_rng(seed), SHAPE
    values = rng.standard_normal((m, 2)) @ rng.standard_normal((2, n))
    return values, rng.random(SHAPE) < np.linspace(0.9, 0.4, m)[:, None]


def score(solver, problem):
    """A loss on a few entries, and the entries themselves."""
    some = SOLVERS[solver](problem).x.at(np.arange(60), np.arange(60)[::-1])
    return jnp.sum(jnp.sin(some)), some


def dense(solver):
    """`(values, mask) -> (gradient, entries)`."""
    return jax.grad(lambda v, mask: score(solver, jaxsvt.masked(v, mask)), has_aux=True)


def batched(solver):
    return jax.vmap(lambda v, mask: score(solver, jaxsvt.masked(v, mask)))


def largest_message(compiled):
    """The most numbers in any one array that devices exchange."""
    pattern = r"= (.*?) (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)\S*\("
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(pattern, compiled.as_text())))
    return max((math.prod(map(int, filter(None, s.split(",")))) for s in shapes), default=0)


def run(fn, *args):
    compiled = jax.jit(fn).lower(*args).compile()
    gradient, some = compiled(*args)
    return dict(gradient=gradient, some=some, message=largest_message(compiled))


def held(tree):
    """The largest share of any array that one device holds."""
    return max(s.data.size / a.size for a in jax.tree.leaves(tree) for s in a.addressable_shards)


def on_four_devices():
    (values, mask), found = table(), {}
    explicit = jax.make_mesh((4,), ("rows",), (AxisType.Explicit,))
    auto = jax.make_mesh((4,), ("rows",), (AxisType.Auto,))

    def split(mesh, *arrays):
        return jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("rows")))

    found["solve dense"] = run(dense("solve"), *split(auto, values, mask))
    with jax.set_mesh(explicit):
        found["svt dense"] = run(dense("svt"), *split(explicit, values, mask))
    for case in found.values():
        case["held"] = held(case["gradient"])

    rows, cols = np.random.default_rng(0).permutation(np.nonzero(mask), axis=1)
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    problem = jaxsvt.entries(rows, cols, values[rows, cols], SHAPE, mesh=mesh)
    slope = jax.grad(lambda v, p: score("solve", p.with_values(v)), has_aux=True)
    case = found["solve sparse"] = run(slope, values[rows, cols], problem)
    case["gradient"], case["held"] = scattered(rows, cols, case["gradient"]), held(problem)

    def summed(fn):
        return jax.grad(lambda *args: ((out := fn(*args))[0].sum(), out[1]), has_aux=True)

    batch = split(explicit, *map(np.stack, zip(*map(table, range(4)), strict=True)))
    found["solve batch"] = run(summed(batched("solve")), *batch)
    apart = jax.shard_map(batched("svt"), mesh=explicit, out_specs=PartitionSpec("rows"))
    found["svt batch"] = run(summed(apart), *batch)
    found["operators batch"] = run(operators, batch[0], 0.5)
    return found


@functools.partial(jax.grad, has_aux=True)
def operators(y, tau):
    x = jaxsvt.soft_threshold(y, tau) + jaxsvt.hard_threshold(y, tau, max_rank=2)
    x += jaxsvt.map_singular_values(y, lambda s: jax.nn.relu(s - tau))
    return (x**2).sum(), x[:, 0]


def scattered(rows, cols, values):
    matrix = np.zeros(SHAPE)
    matrix[rows, cols] = values
    return matrix


def first_steps(problem):
    """Entries after a few steps outside `jit`, of each method that starts from zeros like `b`."""
    solvers = jaxsvt.svt, jaxsvt.alm, jaxsvt.rpca, jaxsvt.bregman
    found = {solver.__name__: solver(problem, max_rank=4, max_steps=3) for solver in solvers}
    first = jaxsvt.alm_step(jaxsvt.alm_init(problem, max_rank=4), problem)
    found["steps"] = jaxsvt.alm_step(first, problem)
    return {name: np.asarray(result.x.dense()) for name, result in found.items()}


def outside_jit():
    """With explicit axes, and no `jax.set_mesh`."""
    (values, mask), mesh = table(), jax.make_mesh((4,), ("rows",), (AxisType.Explicit,))
    split = jax.device_put((values, mask), NamedSharding(mesh, PartitionSpec("rows")))
    problem = jaxsvt.entries(*np.nonzero(mask), values[mask], SHAPE, mesh=mesh)
    solution = jaxsvt.alm(problem, max_rank=4, max_steps=3)
    return dict(
        dense=first_steps(jaxsvt.masked(*split)),
        sparse=dict(alm=solution.x.dense(), held=held(solution.state.y)),
    )


def the_manual():
    """What each example in `docs/scaling.md` leaves behind, in 32-bit mode."""
    names, found = {}, {}
    with jax.enable_x64(False):
        for index, example in enumerate(examples("scaling.md")):
            exec(example, names)
            found[index] = dict(filled=names["filled"])
        arrays = "values", "mask", "table", "known", "gradient", "in_values"
        found["last"] = {k: names[k] for k in arrays} | dict(svt=names["solution"].x.dense())
    return found


def in_two_processes(index):
    """Each process sees half of the rows, and returns the gradient in that half."""
    (values, mask), found, half = table(), {}, SHAPE[0] // 2
    mesh, own = jax.make_mesh((4,), ("rows",)), slice(index * half, (index + 1) * half)
    try:
        jaxsvt.entries(*np.nonzero(mask), values[mask], SHAPE, mesh=mesh)
    except ValueError as error:
        found["shared rows"] = dict(error=str(error))

    rows, cols = np.nonzero(mask[own])
    rows += own.start
    problem = jaxsvt.entries(rows, cols, values[rows, cols], SHAPE, mesh=mesh)
    slope = jax.grad(lambda b, p: score("svt", p.with_b(b)), has_aux=True)
    case = found["svt sparse"] = run(slope, problem.b, problem)
    case["gradient"] = scattered(rows, cols, problem.in_order(case["gradient"] * problem.root))

    by_rows = NamedSharding(mesh, PartitionSpec("rows"))
    arrays = (jax.make_array_from_process_local_data(by_rows, a[own]) for a in (values, mask))
    case = found["solve dense"] = run(dense("solve"), *arrays)
    shards, case["gradient"] = case["gradient"].addressable_shards, np.zeros(SHAPE)
    for shard in shards:
        case["gradient"][shard.index] = shard.data
    return found


def main(output, cases, port=None, index=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # Compiling is all the cost here.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4 if port is None else 2)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    found = globals()[cases](*([] if port is None else [int(index)]))
    np.savez(output, **{f"{case}/{k}": v for case in found for k, v in found[case].items()})


if __name__ == "__main__":
    main(*sys.argv[1:])
