"""Models without a discount, as plain NumPy arrays: the speed suite of the total reward.

The rewards of each have one sign, as Storm requires. A terminal state stays where it is and pays nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jddvi
from experiments import workloads
from experiments.workloads import Workload, workload


class Episodic(NamedTuple):
    table: Workload
    terminal: np.ndarray  # bool (S,)

    def mdp(self, discount: float = 1.0) -> jddvi.MDP:
        return jddvi.MDP.from_successors(*self.table[:3], discount, terminal=self.terminal)

    def reordered(self, order: np.ndarray) -> "Episodic":
        """The same model, in which state s is this one's `order[s]`."""
        next_states, probs, rewards = (x[order] for x in self.table[:3])
        return Episodic(workload(np.argsort(order)[next_states], probs, rewards, 1.0), self.terminal[order])

    def random_order(self) -> np.ndarray:
        return np.random.default_rng(0).permutation(len(self.terminal))


def episodic(next_states: np.ndarray, probs: ArrayLike, rewards: ArrayLike, terminal: np.ndarray) -> Episodic:
    table = workload(next_states, probs, rewards, 1.0)
    table.next_states[terminal] = np.flatnonzero(terminal)[:, None, None]
    table.rewards[terminal] = 0
    return Episodic(table, terminal)


def lake(side: int = 50, holes: float = 0.1, seed: int = 0) -> Episodic:
    """The probability of crossing a slippery lake. Many loops pay nothing, and the safest path is long."""
    table = workloads.lake(side, holes, 1.0, seed)
    return Episodic(table, (table.next_states == np.arange(side**2)[:, None, None]).all((1, 2)))


def gambler(goal: int = 2000, limit: int = 20, win: float = 0.495) -> Episodic:
    """The probability of reaching a fortune before ruin (Sutton and Barto, 4.3), with limited stakes."""
    fortune, stake = np.arange(goal + 1)[:, None], np.arange(1, limit + 1)
    next_states = np.clip(np.stack([fortune + stake, fortune - stake], -1), 0, goal)
    rewards = np.where(stake <= np.minimum(fortune, goal - fortune), win * (fortune + stake == goal), -np.inf)
    return episodic(next_states, [win, 1 - win], rewards, fortune[:, 0] % goal == 0)


def drain(capacity: int = 99) -> Episodic:
    """The cost of emptying two loaded queues in series: 1 a step, and 1/2 for each fast server."""
    table = workloads.tandem_queue(capacity)
    return episodic(*table[:2], [-1, -1.5, -1.5, -2], np.arange((capacity + 1) ** 2) == 0)


def navigation(side: int = 300, noise: float = 0.4, seed: int = 0) -> Episodic:
    """A stochastic shortest path to the corner of a grid with rough ground. Noise is a random move."""
    moves = workloads.lake(side, holes=0).next_states[:, :, 1]
    next_states = np.repeat(moves[:, None], 4, 1)
    costs = np.where(np.random.default_rng(seed).random(side**2) < 0.2, 5, 1)
    probs = (1 - noise) * np.eye(4) + noise / 4
    return episodic(next_states, probs, -costs[:, None], np.arange(side**2) == side**2 - 1)


def retransmission(chunks: int = 256, tries: int = 8, levels: int = 10) -> Episodic:
    """The energy to send a file over a fading channel, at one of three powers. The graph has no cycle.

    The state counts the chunks sent and the tries of this one. After the last try, a costly link takes over.
    """
    shape = chunks, tries, levels
    end = chunks * tries * levels
    chunk, tried, level = (x[:, None] for x in np.unravel_index(np.arange(end + 1) % end, shape))
    power = np.array([1, 2, 4])
    lost = np.exp(-0.25 * power * (level + 1))
    is_last = tried == tries - 1
    fading, drift = np.clip(level + np.arange(-1, 2), 0, levels - 1), np.array([0.2, 0.6, 0.2])
    onward = np.minimum((chunk + 1) * tries * levels + fading, end)
    again = np.where(is_last, onward, (chunk * tries + tried + 1) * levels + fading)
    next_states = np.repeat(np.concatenate([onward, again], 1)[:, None], len(power), 1)
    probs = np.concatenate([(1 - lost)[..., None] * drift, lost[..., None] * drift], -1)
    return episodic(next_states, probs, -power - 50 * lost * is_last, np.arange(end + 1) == end)


def scheduling(jobs: int = 15, seed: int = 0) -> Episodic:
    """The order of jobs with the least cost of waiting. The state is the set left, and a job may fail."""
    rng = np.random.default_rng(seed)
    left, job = np.arange(2**jobs)[:, None], 1 << np.arange(jobs)
    duration, weight, fails = rng.uniform([1, 0.1, 0.01], [5, 1, 0.1], (jobs, 3)).T
    next_states = np.stack(np.broadcast_arrays(left & ~job, left), -1)
    is_left = left & job > 0
    rewards = np.where(is_left, -(is_left @ weight)[:, None] * duration, -np.inf)
    return episodic(next_states, np.stack([1 - fails, fails], -1), rewards, left[:, 0] == 0)


def stages(depth: int = 100, width: int = 2000, retry: float = 0.02, seed: int = 0) -> Episodic:
    """A plan in layers, with random costs and successors. A step is rarely lost, and must be taken again."""
    rng = np.random.default_rng(seed)
    end = depth * width
    state, shape = np.arange(end + 1)[:, None, None], (end + 1, 4, 4)
    next_states = np.minimum((state // width + 1) * width + rng.integers(0, width, shape), end)
    next_states[..., -1:] = state
    probs = np.full(shape, retry)
    probs[..., :-1] = (1 - retry) * rng.dirichlet(np.ones(3), shape[:2])
    return episodic(next_states, probs, -rng.uniform(1, 10, shape[:2]), state.ravel() == end)


def rework(depth: int = 200, width: int = 200, rejected: float = 0.2, seed: int = 0) -> Episodic:
    """`stages`, whose result may be rejected. All then starts again, so the graph is one large component."""
    (next_states, probs, rewards, _), terminal = stages(depth, width, 0.0, seed)
    last = slice(-width - 1, -1)
    probs[last] *= 1 - rejected
    next_states[last, :, -1], probs[last, :, -1] = 0, rejected
    return episodic(next_states, probs, rewards, terminal)


SLOWLY_MIXING: dict[str, Callable[[], Episodic]] = {
    "lake 50²": lake,
    "lake 150²": lambda: lake(150, holes=0.05),
    "gambler": gambler,
    "drain": drain,
    "navigation": navigation,
}
NEARLY_ACYCLIC: dict[str, Callable[[], Episodic]] = {
    "retransmission": retransmission,
    "scheduling": scheduling,
    "stages": stages,
    "rework": rework,
}
SUITE = SLOWLY_MIXING | NEARLY_ACYCLIC
