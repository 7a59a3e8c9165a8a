"""How the default solver grows with the model.

On `random` with more states or more successors, it reports time, working memory, and how much of the
machine's memory bandwidth a backup reaches.
"""

import time
from collections.abc import Callable

import jax

import jddvi
from experiments.bench.isolated import Failure, measure
from experiments.bench.pages import table
from experiments.bench.problems import TOLERANCE
from experiments.bench.timing import bandwidth, best_time
from experiments.workloads import random_sparse

SIZES = (10_000, 20), (100_000, 20), (500_000, 20), (10_000, 200)


def prepare(num_states: int, branching: int) -> Callable[[], tuple[float, ...]]:
    mdp = jax.block_until_ready(random_sparse(num_states, branching=branching).mdp())

    def job() -> tuple[float, ...]:
        start = time.perf_counter()
        values = jddvi.solve(mdp, tol=TOLERANCE).values.block_until_ready()
        first, warm = time.perf_counter() - start, best_time(lambda: jddvi.solve(mdp, tol=TOLERANCE))

        program = jax.jit(lambda model: jddvi.solve(model, tol=TOLERANCE)).lower(mdp)
        memory = program.compile().memory_analysis()
        assert memory is not None
        operator, backup = jddvi.bellman_operator(mdp), jax.jit(lambda operator, values: operator(values))
        jax.block_until_ready(backup(operator, values))
        backup_seconds = best_time(lambda: backup(operator, values))
        working = memory.temp_size_in_bytes + memory.output_size_in_bytes
        return first, warm, sum(leaf.nbytes for leaf in jax.tree.leaves(mdp)), working, backup_seconds

    return job


def blocks() -> dict[str, str]:
    speed, rows, unit = bandwidth(), [], None
    for size in SIZES:
        row, run = [f"{count:,}" for count in size], measure(prepare, *size, limit=60)
        if isinstance(run, Failure):
            row.append(run.reason)
        else:
            first, warm, model, working, backup = run.result
            unit = unit or warm
            row += [f"{first:.2g}", f"{warm / unit:.3g}×", f"{model / 1e6:.0f}", f"{working / 1e6:.0f}"]
            row.append(f"{model / backup / speed:.0%}")
        rows.append(row)
    share = f"backup's share of {speed / 1e9:.0f} GB/s"
    columns = "states", "successors", "first call s", "relative warm time", "model MB", "working MB", share
    return {"growth": table(columns, rows)}
