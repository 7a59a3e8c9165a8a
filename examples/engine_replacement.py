"""Estimate the costs of an engine-replacement model from simulated choices, by maximum likelihood.

Each month a bus keeps its engine, at a running cost that grows with its mileage, or gets a new one. Both
options also have a Gumbel shock that only the owner sees, so the choices follow the soft-optimal policy at
temperature 1.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import jddvi

NUM_BINS, DISCOUNT = 90, 0.999
WEAR = np.array([0.35, 0.6, 0.05])  # the chance that the mileage grows by 0, 1 or 2 bins in a month
NAMES = "cost of a new engine", "running cost per 1,000 bins"
TRUE_COSTS = np.array([8.0, 4.0])


def model(costs: Any) -> jddvi.MDP:
    """The state is the mileage. Action 0 keeps the engine, and action 1 replaces it."""
    mileage = np.arange(NUM_BINS)[:, None] * [1, 0]  # just after each action
    next_states = np.minimum(mileage[..., None] + np.arange(3), NUM_BINS - 1)
    rewards = -costs[0] * np.array([[0, 1]]) - costs[1] * mileage / 1000
    return jddvi.MDP.from_successors(next_states, np.broadcast_to(WEAR, next_states.shape), rewards, DISCOUNT)


def simulate(policy: np.ndarray, num_buses: int, num_months: int = 120, seed: int = 0) -> np.ndarray:
    """How often each action is chosen at each mileage, (S, A), by a fleet that starts new."""
    rng, mileage, counts = np.random.default_rng(seed), np.zeros(num_buses, int), np.zeros((NUM_BINS, 2))
    for _ in range(num_months):
        actions = (rng.random(num_buses) < policy[mileage, 1]).astype(int)
        np.add.at(counts, (mileage, actions), 1)
        mileage = np.minimum(mileage * (1 - actions) + rng.choice(3, num_buses, p=WEAR), NUM_BINS - 1)
    return counts


def loss(costs: Array, counts: Any, last_values: Any) -> tuple[Array, jddvi.Solution]:
    """The negative log-likelihood."""
    soft = jddvi.solve(model(costs), temperature=1.0, initial_values=last_values)
    return -jnp.sum(counts * soft.log_policy, where=counts > 0), soft


gradient = jax.jit(jax.grad(loss, has_aux=True))
hessian = jax.jit(jax.hessian(loss, has_aux=True))


def estimate(counts: np.ndarray, num_steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The most likely costs, their standard errors, and their policy."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.5, num_steps), b1=0.8, b2=0.9)
    costs: Any = jnp.ones(2)
    state, values, update = optimizer.init(costs), jnp.zeros(NUM_BINS), jax.jit(optimizer.update)
    for _ in range(num_steps):
        slope, soft = gradient(costs, counts, values)
        change, state = update(slope, state)
        costs, values = optax.apply_updates(costs, change), soft.values
    information, soft = hessian(costs, counts, values)
    return np.asarray(costs), np.sqrt(np.diag(np.linalg.inv(information))), np.asarray(soft.policy)


def draw(counts: np.ndarray, truth: np.ndarray, fitted: np.ndarray) -> Figure:
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    ax, visits = figure.subplots(), counts.sum(axis=1)
    seen = np.flatnonzero(visits >= 50)
    ax.plot(seen, counts[seen, 1] / visits[seen], ".", color="0.6", label="observed")
    ax.plot(truth[:, 1], color="black", linestyle="--", label="true costs", zorder=3)
    ax.plot(fitted[:, 1], color="C1", label="estimated costs")
    ax.set(xlabel="mileage, in bins", ylabel="chance of a replacement")
    ax.legend(frameon=False)
    return figure


def main(out: Path = Path("results"), num_buses: int = 1000, num_steps: int = 200) -> tuple[Any, Any, Any]:
    truth = np.asarray(jddvi.solve(model(TRUE_COSTS), temperature=1.0).policy)
    counts = simulate(truth, num_buses)
    costs, errors, fitted = estimate(counts, num_steps)
    for name, cost, error, true_cost in zip(NAMES, costs, errors, TRUE_COSTS, strict=True):
        print(f"{name}: {cost:.2f} ± {error:.2f} (true: {true_cost:g})")
    out.mkdir(parents=True, exist_ok=True)
    draw(counts, truth, fitted).savefig(out / "engine_replacement.png")
    return costs, errors, counts


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
