"""Benchmark MDPs as plain NumPy arrays, so that every solver is given the same problem.

Each builder returns a `Workload` in padded successor form. A successor may be listed more
than once in a row; its probabilities then add up.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

import jddvi


class Workload(NamedTuple):
    next_states: np.ndarray  # int32 (S, A, B)
    probs: np.ndarray  # float64 (S, A, B)
    rewards: np.ndarray  # float64 (S, A)
    discount: float

    def mdp(self) -> jddvi.MDP:
        return jddvi.MDP.from_successors(*self)

    def csr(self) -> sp.csr_matrix:
        """The (S * A, S) transition matrix, with row `s * A + a`."""
        n, a, b = self.probs.shape
        parts = (self.probs.ravel(), self.next_states.ravel(), np.arange(0, n * a * b + 1, b))
        matrix = sp.csr_matrix(parts, shape=(n * a, n), copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def error_bound(self, values: np.ndarray) -> float:
        """An upper bound on max |values - V*|, from one Bellman backup."""
        backup = self.rewards + self.discount * (self.probs * values[self.next_states]).sum(-1)
        return float(np.abs(backup.max(1) - values).max() / (1 - self.discount))


def workload(next_states: np.ndarray, probs: ArrayLike, rewards: ArrayLike, discount: float) -> Workload:
    """Broadcast the probabilities and the rewards to full arrays."""
    return Workload(
        np.ascontiguousarray(next_states, np.int32),
        np.array(np.broadcast_to(probs, next_states.shape), np.float64, order="C"),
        np.array(np.broadcast_to(rewards, next_states.shape[:2]), np.float64, order="C"),
        discount,
    )


def random_sparse(
    n: int = 100_000, actions: int = 5, branching: int = 20, discount: float = 0.999, seed: int = 0
) -> Workload:
    """Uniformly random successors: the chain mixes in a few steps."""
    rng = np.random.default_rng(seed)
    shape = (n, actions, branching)
    probs = rng.dirichlet(np.ones(branching), shape[:2])
    return workload(np.sort(rng.integers(0, n, shape)), probs, rng.normal(size=shape[:2]), discount)


def clusters(
    n: int = 100_000,
    groups: int = 8,
    actions: int = 4,
    branching: int = 5,
    leak: float = 1e-3,
    discount: float = 0.999,
    seed: int = 0,
) -> Workload:
    """Regimes that mix quickly inside and rarely switch: `groups` eigenvalues lie near 1."""
    rng = np.random.default_rng(seed)
    shape, size = (n, actions, branching), n // groups
    group = np.minimum(np.arange(n) // size, groups - 1)
    next_states = group[:, None, None] * size + rng.integers(0, size, shape)
    next_states[..., -1] = rng.integers(0, n, shape[:2])
    probs = np.full(shape, leak)
    probs[..., :-1] = (1 - leak) * rng.dirichlet(np.ones(branching - 1), shape[:2])
    rewards = rng.normal(size=shape[:2]) + rng.normal(size=groups)[group, None]
    return workload(next_states, probs, rewards, discount)


def lake(side: int = 200, holes: float = 0.02, discount: float = 0.999, seed: int = 0) -> Workload:
    """A slippery grid with absorbing holes and one goal: the eigenvalue 1 is repeated."""
    rng = np.random.default_rng(seed)
    n = side * side
    row, col = np.divmod(np.arange(n), side)
    moves = [(-1, 0), (0, 1), (1, 0), (0, -1)]
    target = np.stack(
        [np.clip(row + dr, 0, side - 1) * side + np.clip(col + dc, 0, side - 1) for dr, dc in moves], 1
    )
    next_states = np.stack([target[:, [(a - 1) % 4, a, (a + 1) % 4]] for a in range(4)], 1)
    absorbing = rng.random(n) < holes
    absorbing[[0, n - 1]] = False, True
    next_states[absorbing] = np.flatnonzero(absorbing)[:, None, None]
    rewards = (next_states == n - 1).mean(-1) * ~absorbing[:, None]
    return workload(next_states, 1 / 3, rewards, discount)


def tandem_queue(capacity: int = 199, discount: float = 0.999) -> Workload:
    """Two queues in series, each with a slow and a costly fast server: a crowded spectrum."""
    side = capacity + 1
    first, second = np.divmod(np.arange(side * side), side)
    here = first * side + second
    arrive = np.where(first < capacity, here + side, here)
    transfer = np.where((first > 0) & (second < capacity), here - side + 1, here)
    depart = np.where(second > 0, here - 1, here)
    next_states = np.repeat(np.stack([arrive, transfer, depart, here], 1)[:, None], 4, 1)
    speeds = np.array([(0.2, 0.2), (0.2, 0.35), (0.35, 0.2), (0.35, 0.35)])
    probs = np.column_stack([np.full(4, 0.27), speeds, 0.73 - speeds.sum(1)])
    rewards = -(first + 2 * second)[:, None] / capacity - (speeds > 0.2).sum(1)
    return workload(next_states, probs, rewards, discount)


def savings(assets: int = 200, incomes: int = 15, choices: int = 21, discount: float = 0.99) -> Workload:
    """A household moves along an asset grid under a persistent income shock."""
    asset, income = np.divmod(np.arange(assets * incomes), incomes)
    chosen = np.clip(asset[:, None] + np.arange(choices) - choices // 2, 0, assets - 1)
    next_income = np.clip(income[:, None] + [-1, 0, 1], 0, incomes - 1)
    next_states = chosen[:, :, None] * incomes + next_income[:, None, :]
    cash = np.exp(np.linspace(-0.5, 0.5, incomes))[income] + 1.008 * 0.05 * asset
    return workload(next_states, [0.05, 0.9, 0.05], np.log(cash[:, None] - 0.05 * chosen), discount)


def ring(n: int = 60, actions: int = 3, discount: float = 0.9999, seed: int = 23) -> Workload:
    """Short, nearly deterministic hops on a circle, where inexact policy iteration can cycle."""
    rng = np.random.default_rng(seed)
    next_states = (np.arange(n)[:, None, None] + rng.integers(-2, 3, (n, actions, 2))) % n
    probs = rng.dirichlet([0.3, 0.3], (n, actions))
    return workload(next_states, probs, rng.normal(size=(n, actions)), discount)


def line(n: int = 2000, discount: float = 0.999) -> Workload:
    """A one-way street into a rewarding dead end: one Jordan block, where least-residual methods stall."""
    next_states = np.minimum(np.arange(n) + 1, n - 1)[:, None, None]
    return workload(next_states, 1.0, (np.arange(n) == n - 1)[:, None], discount)


# The speed suite. `ring` and `line` test robustness instead.
SUITE: dict[str, Callable[[], Workload]] = {
    "random": random_sparse,
    "random-thin": lambda: random_sparse(actions=4, branching=2),
    "clusters": clusters,
    "lake": lake,
    "queue": tandem_queue,
    "savings": savings,
}


def utility(consumption: np.ndarray, aversion: float) -> np.ndarray:
    """CRRA utility, and −inf where nothing is left to consume."""
    safe = np.where(consumption > 0, consumption, 1)
    value = np.log(safe) if aversion == 1 else safe ** (1 - aversion) / (1 - aversion)
    return np.where(consumption > 0, value, -np.inf)


def growth(n: int = 500, aversion: float = 2.0, discount: float = 0.95) -> Workload:
    """Deterministic growth: keep any of n amounts of capital k, and consume the rest of k^0.65.

    Utility falls without limit near zero consumption, so the values span many orders of magnitude.
    """
    capital = np.linspace(1e-6, 2, n)
    rewards = utility(capital[:, None] ** 0.65 - capital, aversion)
    return workload(np.broadcast_to(np.arange(n)[:, None], (n, n, 1)), 1.0, rewards, discount)
