"""Maximum-entropy inverse RL: find the rewards of Maze from an expert's demonstrations.

The rewards are fitted so that their soft-optimal policy makes the expert's actions likely.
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

DISCOUNT, TEMPERATURE = 0.9, 10.0


def demonstrate(maze: jddvi.MDP, num_episodes: int, length: int = 20) -> np.ndarray:
    """How often the expert takes each action in each state, (S, A), in episodes that start anywhere."""
    expert = np.asarray(jddvi.solve(maze, temperature=TEMPERATURE).policy)
    transitions, rng = np.asarray(maze.to_dense()), np.random.default_rng(0)
    crowd, counts = rng.multinomial(num_episodes, np.full(25, 1 / 25)), np.zeros(expert.shape)
    for _ in range(length):
        choices = rng.multinomial(crowd, expert)
        crowd = rng.multinomial(choices, transitions).sum(axis=(0, 1))
        counts += choices
    return counts


def fit(maze: jddvi.MDP, counts: np.ndarray, num_steps: int) -> tuple[np.ndarray, list[float]]:
    """A reward for each state, and the negative log-likelihood of an action at each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.5, num_steps))

    def loss(rewards: Array, last_values: Array) -> tuple[Array, Array]:
        soft = jddvi.solve(maze.replace(rewards=rewards), temperature=TEMPERATURE, initial_values=last_values)
        return -jnp.sum(counts * soft.log_policy, where=counts > 0) / counts.sum(), soft.values

    @jax.jit
    def update(rewards: Array, state: Any, values: Array) -> tuple[Any, Any, Array, Array]:
        (value, values), gradient = jax.value_and_grad(loss, has_aux=True)(rewards, values)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(rewards, change), state, values, value

    rewards, values, losses = jnp.zeros(25), jnp.zeros(25), []
    state = optimizer.init(rewards)
    for _ in range(num_steps):
        rewards, state, values, value = update(rewards, state, values)
        losses.append(float(value))
    return np.asarray(rewards), losses


def draw(truth: np.ndarray, learned: np.ndarray, losses: list[float]) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    *grids, curve = figure.subplots(1, 3)
    for ax, rewards, title in zip(grids, (truth, learned), ("true rewards", "learned rewards"), strict=True):
        ax.imshow(rewards.reshape(5, 5), cmap="Blues", vmin=-3, vmax=20)
        for state, reward in enumerate(rewards):
            ax.text(state % 5, state // 5, f"{reward:.1f}", ha="center", va="center")
        ax.set(title=title, xticks=[], yticks=[])
    curve.plot(losses)
    curve.set(xlabel="Adam steps", title="negative log-likelihood per action")
    return figure


def main(out: Path = Path("results"), num_episodes: int = 50_000, num_steps: int = 100) -> np.ndarray:
    maze = jddvi.envs.maze(DISCOUNT)
    truth = np.asarray(maze.rewards)[:, 0]
    learned, losses = fit(maze, demonstrate(maze, num_episodes), num_steps)
    learned = learned - learned.mean() + truth.mean()  # no behaviour can reveal an added constant
    print(f"largest error of a reward: {np.abs(learned - truth).max():.2f}")
    out.mkdir(parents=True, exist_ok=True)
    draw(truth, learned, losses).savefig(out / "inverse_rl.png")
    return learned


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
