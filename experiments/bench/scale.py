"""Time and peak memory of two large models given as rules: `python -m experiments.bench.scale`.

Successors, probabilities and rewards are hashes of the state and the action. Each run has a fresh process,
in float64, and its time covers checking the rule, compiling and solving. NumPy checks the answers.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jddvi
from experiments.bench.isolated import Failure, measure
from experiments.bench.pages import table

DISCOUNT, TOLERANCE, LIMIT = 0.99, 1e-6, 60


class Size(NamedTuple):
    states: int
    actions: int
    successors: int


SIZES = Size(10**6, 8, 32), Size(10**7, 2, 3)


def rule(size: Size, state: Any, action: Any) -> tuple[Any, Any, Any]:
    """One row in JAX, or the rows of a column of states in NumPy."""
    row = (state * size.actions + action).astype(np.uint32)
    bits = _hash(row * size.successors + np.arange(size.successors, dtype=np.uint32))
    weights = (1 + (bits >> 24)).astype(float)
    return (
        bits % size.states,
        weights / weights.sum(axis=-1, keepdims=True),
        _hash(~row).astype(float) / 2**32,
    )


def with_jddvi(size: Size) -> Callable[[], Any]:
    def job() -> tuple[np.ndarray, float, int]:
        mdp = jddvi.MDP.from_function(functools.partial(rule, size), size.states, size.actions, DISCOUNT)
        solution = jddvi.solve(mdp, tol=TOLERANCE)
        return np.asarray(solution.values), float(solution.error_bound), int(solution.num_matvecs)

    return job


def checked_error(size: Size, values: np.ndarray) -> float:
    """max |TV − V| / (1 − γ), in NumPy."""
    worst = 0.0
    for states in np.array_split(np.arange(size.states), 1 + size.states * size.successors // 2**16):
        rows = (rule(size, states[:, None], action) for action in range(size.actions))
        q = [rewards[:, 0] + DISCOUNT * np.vecdot(probs, values[targets]) for targets, probs, rewards in rows]
        worst = np.maximum(worst, np.abs(np.max(q, axis=0) - values[states]).max())
    return worst / (1 - DISCOUNT)


def _hash(bits: Any) -> Any:
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * np.uint32(2654435761)
    return bits ^ (bits >> 15)


def blocks(shrink: int = 1, limit: float = LIMIT) -> dict[str, str]:
    rows = []
    for size in (size._replace(states=size.states // shrink) for size in SIZES):
        row, run = [f"{count:,}" for count in size], measure(with_jddvi, size, limit=limit)
        row.append(f"{size.states * size.actions * (12 * size.successors + 8) / 1e9:.2f}")
        if isinstance(run, Failure):
            row += ["", run.reason]
        else:
            values, bound, products = run.result
            row += [f"{run.peak_bytes / 1e9:.2f}", f"{run.seconds:.1f}", f"{products}", f"{bound:.1e}"]
            row.append(f"{checked_error(size, values):.1e}")
        rows.append(row)
    columns = "as a table, GB", "peak GB", "seconds", "products", "error bound", "checked in NumPy"
    return {"scale": table((*Size._fields, *columns), rows)}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time and peak memory of two large models.")
    parser.add_argument("--shrink", type=int, default=1, help="divide the number of states by this")
    parser.add_argument("--limit", type=float, default=LIMIT, help="the seconds that a run may take")
    print(blocks(**vars(parser.parse_args()))["scale"])


if __name__ == "__main__":
    main()
