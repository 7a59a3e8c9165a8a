"""Race jddvi against mdpax on perishable inventory: `python -m experiments.bench.inventory`.

jddvi solves examples/inventory.py, and mdpax its own implementation of the same model. Each run has a fresh
process, in float64, and its time covers building the model, compiling and solving. NumPy checks the answers.
"""

import argparse
import importlib.util
from collections.abc import Callable, Sequence

import numpy as np

import jddvi
from examples import inventory
from experiments.bench.isolated import Failure, measure
from experiments.bench.pages import table

MAX_ORDER, TOLERANCE, SHELF_LIVES, LIMIT = 9, 1e-6, (4, 5), 40
MDPAX_SOLVERS = {"mdpax, value iteration": "ValueIteration", "mdpax, policy iteration": "PolicyIteration"}
Job = Callable[[], np.ndarray]


def with_jddvi(shelf_life: int) -> Job:
    def job() -> np.ndarray:
        mdp = inventory.model(inventory.state_grid(MAX_ORDER, shelf_life), inventory.Costs())
        return np.asarray(jddvi.solve(mdp, tol=TOLERANCE).values)

    return job


def with_mdpax(shelf_life: int, solver: str) -> Job:
    from mdpax import problems, solvers

    def job() -> np.ndarray:
        costs = inventory.Costs()
        problem = problems.DeMoorSingleProductPerishable(
            max_demand=inventory.MAX_DEMAND,
            max_useful_life=shelf_life,
            lead_time=2,
            max_order_quantity=MAX_ORDER,
            variable_order_cost=costs.order,
            shortage_cost=costs.shortage,
            wastage_cost=costs.waste,
            holding_cost=costs.holding,
            issue_policy="fifo",
        )
        # Its epsilon bounds the span of the error, which is twice the distance from the best constant.
        options = {"gamma": inventory.DISCOUNT, "epsilon": 2 * TOLERANCE, "verbose": 0}
        return np.asarray(getattr(solvers, solver)(problem, **options).solve().values)

    return job


def residual(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """TV − V, in NumPy, from the running totals of the stock instead of the example's rule."""
    costs, grid = inventory.Costs(), values.reshape(shape)
    stock = np.indices(shape[1:]).reshape(len(shape) - 1, -1)
    this_old_or_older = np.cumsum(stock[::-1], axis=0)[::-1]
    q = -costs.order * np.arange(shape[0])[:, None, None]  # (order, arriving, stock)
    for demand, probability in enumerate(inventory.demand_probs()):
        left = np.clip(this_old_or_older - demand, 0, stock)
        short = np.maximum(demand - this_old_or_older[0], 0)
        cost = costs.shortage * short + costs.waste * left[-1] + costs.holding * left[:-1].sum(axis=0)
        q = q + probability * (inventory.DISCOUNT * grid[:, :, *left[:-1]] - cost[None, None])
    return q.max(axis=0).ravel() - values


def blocks(shelf_life: Sequence[int] = SHELF_LIVES, limit: float = LIMIT) -> dict[str, str]:
    """mdpax runs only the first size: each further day multiplies the states by ten."""
    rows = []
    for days in shelf_life:
        grid, ours = inventory.state_grid(MAX_ORDER, days), measure(with_jddvi, days, limit=limit)
        runs = {"jddvi": ours}
        for name, solver in MDPAX_SOLVERS.items() if days == shelf_life[0] else ():
            installed = importlib.util.find_spec("mdpax")
            runs[name] = (
                measure(with_mdpax, days, solver, limit=limit) if installed else Failure("not installed")
            )
        for name, run in runs.items():
            row = [f"{grid.num_states:,}", name]
            if isinstance(run, Failure):
                row.append(run.reason)
            else:
                errors = residual(run.result, grid.shape) / (1 - inventory.DISCOUNT)
                ratio = "" if isinstance(ours, Failure) else f"{run.seconds / ours.seconds:.1f}"
                row += [f"{run.seconds:.1f}", ratio, f"{run.peak_bytes / 1e9:.2f}"]
                row += [f"{np.abs(errors).max():.1e}", f"{np.ptp(errors) / 2:.1e}"]
            rows.append(row)
    columns = "states", "solver", "seconds", "× jddvi", "peak GB", "error at most", "after the best shift"
    return {"inventory": table(columns, rows)}


def main() -> None:
    parser = argparse.ArgumentParser(description="Race jddvi against mdpax on perishable inventory.")
    parser.add_argument(
        "--shelf-life", type=int, nargs="+", default=SHELF_LIVES, help="n days give 10^(n+1) states"
    )
    parser.add_argument("--limit", type=float, default=LIMIT, help="the seconds that a run may take")
    print(blocks(**vars(parser.parse_args()))["inventory"])


if __name__ == "__main__":
    main()
