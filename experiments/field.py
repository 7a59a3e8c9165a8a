"""Models of the kinds that people publish, as plain NumPy arrays: the second speed suite.

Unlike those of `workloads.py`, they have many actions, masked actions (reward −inf), long rows, or
rows that repeat. `Shocks` and `Afterstates` keep the structure that their users know; `flat()` gives the
same model as a `Workload`, which is how another library's table holds it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from experiments.workloads import Workload, growth, utility, workload


class Afterstates(NamedTuple):
    """An action leads to one of K situations for sure, and chance acts from there."""

    afterstates: np.ndarray  # int32 (S, A)
    outcomes: np.ndarray  # (K, S)
    rewards: np.ndarray  # (S, A)
    discount: float

    def flat(self) -> Workload:
        width = (self.outcomes > 0).sum(1).max()
        listed = np.argsort(self.outcomes == 0, axis=1, kind="stable")[:, :width]
        probs = np.take_along_axis(self.outcomes, listed, 1)
        return workload(listed[self.afterstates], probs[self.afterstates], self.rewards, self.discount)


class Shocks(NamedTuple):
    """State x·Z + z: the action picks the next x, and z follows a chain of its own."""

    choices: np.ndarray  # int32, broadcasts to (X, Z, A)
    chain: np.ndarray  # (Z, Z)
    rewards: np.ndarray  # (X, Z, A)
    discount: float

    def flat(self) -> Workload:
        size, shocks, actions = self.rewards.shape
        chosen = np.broadcast_to(self.choices, self.rewards.shape).reshape(-1, actions)
        next_states = chosen[..., None] * shocks + np.arange(shocks)
        probs = np.tile(self.chain, (size, 1))[:, None]
        return workload(next_states, probs, self.rewards.reshape(-1, actions), self.discount)


def tauchen(n: int, persistence: float, deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """An AR(1) process on n points within three standard deviations (Tauchen, 1986)."""
    points = np.linspace(-3, 3, n) * deviation / np.sqrt(1 - persistence**2)
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    return points, np.diff(stats.norm.cdf(edges, persistence * points[:, None], deviation))


def interpolate(coordinates: list[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The corners around points given in grid units, and their multilinear weights."""
    states, weights = np.zeros((*coordinates[0].shape, 1), int), np.ones((*coordinates[0].shape, 1))
    for x, size in zip(coordinates, shape, strict=True):
        low = np.clip(np.floor(x), 0, size - 2).astype(int)[..., None]
        part = np.clip(x[..., None] - low, 0, 1)
        states = np.concatenate([states * size + low, states * size + low + 1], -1)
        weights = np.concatenate([weights * (1 - part), weights * part], -1)
    return states, weights


def capped_poisson(mean: float, cap: int) -> np.ndarray:
    """The distribution of min(N, cap) for a Poisson count N."""
    return np.append(stats.poisson.pmf(np.arange(cap), mean), stats.poisson.sf(cap - 1, mean))


def plane(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two coordinates of each point of a grid, as columns."""
    return np.repeat(first, len(second))[:, None], np.tile(second, len(first))[:, None]


def household(assets: int = 150, incomes: int = 100, discount: float = 0.98) -> Shocks:
    """Saving under a persistent income shock, with any asset level as the choice."""
    wealth, (shock, chain) = np.linspace(0.01, 5, assets), tauchen(incomes, 0.9, 0.1)
    consumption = 1.01 * wealth[:, None, None] + np.exp(shock)[:, None] - wealth
    return Shocks(np.arange(assets, dtype=np.int32), chain, utility(consumption, 2.0), discount)


def car_rental(cars: int = 30, moves: int = 7, discount: float = 0.9) -> Afterstates:
    """Two depots with Poisson hires and returns; cars are moved overnight (Sutton and Barto, 4.2)."""
    count = np.arange(cars + 1)

    def depot(hires: float, returns: float) -> tuple[np.ndarray, np.ndarray]:
        left = np.array([np.pad(capped_poisson(hires, n)[::-1], (0, cars - n)) for n in range(cars + 1)])
        refilled = np.array([np.pad(capped_poisson(returns, cars - n), (n, 0)) for n in range(cars + 1)])
        return left @ refilled, 10 * (count - left @ count)

    (first_day, first_income), (second_day, second_income) = depot(3, 3), depot(4, 2)
    first, second = plane(count, count)
    moved = np.arange(-moves, moves + 1)
    here, there = np.clip(first - moved, 0, cars), np.clip(second + moved, 0, cars)
    rewards = first_income[here] + second_income[there] - 2 * np.abs(moved)
    rewards = np.where((moved <= first) & (-moved <= second), rewards, -np.inf)
    afterstates = (here * (cars + 1) + there).astype(np.int32)
    return Afterstates(afterstates, np.kron(first_day, second_day), rewards, discount)


def engine(n: int = 5000, discount: float = 0.9999) -> Workload:
    """Keep a wearing engine or replace it (Rust, 1987): every replacement has the same row."""
    mileage = np.stack([np.arange(n), np.zeros(n, int)], 1)
    steps = np.arange(40)
    probs = stats.binom.pmf(steps, 39, 0.45)
    rewards = -0.1 * mileage / n * 2.6 - [0, 10]
    return workload(np.minimum(mileage[..., None] + steps, n - 1), probs / probs.sum(), rewards, discount)


def pendulum(side: int = 201, torques: int = 21, discount: float = 0.999) -> Workload:
    """Swing a pendulum up, with angle and speed on a grid and the next state interpolated."""
    angle, speed = plane(np.linspace(-np.pi, np.pi, side), np.linspace(-8, 8, side))
    torque = np.linspace(-2, 2, torques)
    new_speed = np.clip(speed + 0.05 * (15 * np.sin(angle) + 3 * torque), -8, 8)
    new_angle = (angle + 0.05 * new_speed + np.pi) % (2 * np.pi)
    cells = [new_angle / (2 * np.pi) * (side - 1), (new_speed + 8) / 16 * (side - 1)]
    rewards = -(angle**2 + 0.1 * speed**2 + 0.001 * torque**2)
    return workload(*interpolate(cells, (side, side)), rewards, discount)


def stock(capacity: int = 400, orders: int = 120, demand: float = 30, discount: float = 0.995) -> Afterstates:
    """Order at a fixed and a unit cost, then sell to a Poisson demand. Unmet demand is lost."""
    level, order = np.arange(capacity + 1), np.arange(orders + 1)
    left = np.array([np.pad(capped_poisson(demand, n)[::-1], (0, capacity - n)) for n in range(capacity + 1)])
    income = 5 * (level - left @ level) - 0.2 * left @ level
    stocked = np.minimum(level[:, None] + order, capacity)
    rewards = income[stocked] - 2 * order - 20 * (order > 0)
    rewards = np.where(level[:, None] + order <= capacity, rewards, -np.inf)
    return Afterstates(stocked.astype(np.int32), left, rewards, discount)


def epidemic(people: int = 1500, interventions: int = 5, discount: float = 0.99) -> Workload:
    """An SIS chain-binomial epidemic. The state counts the ill, who recover in one period.

    An intervention cuts contacts at a cost. Cases from outside keep the disease from dying out.
    """
    ill, cut = np.arange(people + 1), np.linspace(0, 0.8, interventions)
    risk = 1 - np.exp(-2.0 * (1 - cut) * (ill[:, None] + 1) / people)
    probs = stats.binom.pmf(ill, people - ill[:, None, None], risk[..., None])
    probs[probs < 1e-14] = 0
    rewards = -10 * ill[:, None] / people - 6 * cut**2
    rows = np.arange(rewards.size, dtype=np.int32).reshape(rewards.shape)
    outcomes = (probs / probs.sum(-1, keepdims=True)).reshape(-1, people + 1)
    return Afterstates(rows, outcomes, rewards, discount).flat()


def mountain_car(side: int = 250, discount: float = 0.999) -> Workload:
    """Rock a weak car up a hill (Sutton and Barto, 10.1), with the next state interpolated on a grid."""
    position, speed = plane(np.linspace(-1.2, 0.5, side), np.linspace(-0.07, 0.07, side))
    new_speed = np.clip(speed + 0.001 * np.arange(-1, 2) - 0.0025 * np.cos(3 * position), -0.07, 0.07)
    new_position = np.clip(position + new_speed, -1.2, 0.5)
    new_speed = np.where(new_position > -1.2, new_speed, 0)
    cells = [(new_position + 1.2) / 1.7 * (side - 1), (new_speed + 0.07) / 0.14 * (side - 1)]
    next_states, probs = interpolate(cells, (side, side))
    arrived = position[:, 0] == 0.5
    next_states[arrived] = np.flatnonzero(arrived)[:, None, None]
    return workload(next_states, probs, np.where(arrived, 0, -1)[:, None], discount)


SUITE: dict[str, Callable[[], Workload]] = {
    "growth": lambda: growth(1500, aversion=1.0),
    "household-small": lambda: household(200, 7, 0.96).flat(),
    "car-rental": lambda: car_rental().flat(),
    "engine": engine,
    "pendulum": pendulum,
}
