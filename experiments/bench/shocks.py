"""`MDP.from_shocks` against hand-written JAX, on a household model too large for a table."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jddvi
from experiments.bench.handwritten import handwritten_solve
from experiments.bench.isolated import Failure, measure
from experiments.bench.pages import table
from experiments.bench.problems import TOLERANCE
from experiments.bench.timing import best_time, timed
from experiments.field import Shocks, household

SWEEPS = 10, 20, 50, 100, 200


def prepare(model: Shocks, sweeps: int | None) -> Callable[[], tuple[float, float, float, np.ndarray]]:
    """The hand-written solver with this many sweeps, or jddvi for None."""

    def job() -> tuple[float, float, float, np.ndarray]:
        if sweeps is None:
            build, built = timed(lambda: jax.block_until_ready(jddvi.MDP.from_shocks(*model)))
        else:
            build, built = timed(lambda: jax.block_until_ready(tuple(map(jnp.asarray, model[1:3]))))

        def solve() -> np.ndarray:
            if sweeps is None:
                return np.asarray(jddvi.solve(built, tol=TOLERANCE).values)
            return np.asarray(handwritten_solve(*built, model.discount, TOLERANCE, sweeps))

        first, values = timed(solve)
        return build, first, best_time(solve), values

    return job


def error_bound(model: Shocks, values: np.ndarray) -> float:
    """max |TV − V| / (1 − γ), in NumPy."""
    values = values.reshape(model.rewards.shape[:2])
    choices = np.broadcast_to(model.choices, model.rewards.shape)
    expected = (values @ model.chain.T)[choices, np.arange(len(model.chain))[:, None]]
    change = (model.rewards + model.discount * expected).max(-1) - values
    return float(np.abs(change).max() / (1 - model.discount))


def blocks() -> dict[str, str]:
    model = household()
    runs = {sweeps: measure(prepare, model, sweeps, limit=30) for sweeps in (None, *SWEEPS)}
    ours, rows = runs[None], []
    for sweeps, run in runs.items():
        name = "jddvi, `from_shocks`" if sweeps is None else f"hand-written, {sweeps} sweeps"
        if isinstance(run, Failure):
            rows.append([name, "", run.reason])
            continue
        build, first, warm, values = run.result
        ratio = "" if isinstance(ours, Failure) else f"{warm / ours.result[2]:.2f}×"
        rows.append(
            [name, f"{build:.2g}", f"{warm:.3g}", ratio, f"{first:.2g}", f"{error_bound(model, values):.0e}"]
        )
    return {
        "shocks": table(("solver", "build s", "warm s", "÷ jddvi", "first call s", "error at most"), rows)
    }
