"""Shares and hitting times, against QuantEcon's elimination and SciPy's sparse LU; and growth with length."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jddvi
from experiments.bench.isolated import start_jax
from experiments.bench.pages import table
from experiments.bench.speed_tables import duration, times
from experiments.bench.timing import best_time, timed

MOST_DENSE = 2500  # states, for a solver that takes a full matrix
LEAST_SEEN = 1e-100  # a smaller share does not count in the error
LENGTHS = 100_000, 1_000_000


class Chain(NamedTuple):
    """With its shares or, if it has a `goal`, the expected steps to that state."""

    moves: sp.csr_array
    truth: np.ndarray
    goal: int | None = None

    def shuffled(self) -> "Chain":
        order = np.random.default_rng(0).permutation(len(self.truth))
        goal = None if self.goal is None else int(np.argsort(order)[self.goal])
        return Chain(self.moves[order][:, order], self.truth[order], goal)


def birth_death(up: np.ndarray, down: np.ndarray) -> Chain:
    stays = 1 - np.append(up, 0) - np.append(0, down)
    logs = np.append(0, np.log(up / down).cumsum())
    shares = np.exp(logs - logs.max())
    return Chain(sp.diags_array([down, stays, up], offsets=[-1, 0, 1], format="csr"), shares / shares.sum())


def queue(size: int, load: float = 0.95) -> Chain:
    return birth_death(np.full(size - 1, load / 2), np.full(size - 1, 1 / 2))


def two_wells(size: int, depth: float = 40) -> Chain:
    x = np.linspace(0, 1, size)
    up = 0.5 / (1 + np.exp(np.diff(depth * ((4 * x - 2) ** 2 - 1) ** 2 + 4 * x)))
    return birth_death(up, 0.5 - up)


def two_queues(size: int) -> Chain:
    """Independent ones, of which a coin picks one to move."""
    first, second = queue(size), queue(size, load=0.9)
    return Chain(sp.kronsum(second.moves, first.moves, "csr") / 2, np.kron(first.truth, second.truth))


def linked_blocks(size: int, link: float = 1e-14) -> Chain:
    """Ten dense blocks with symmetric flows, so that each share is proportional to its row's sum."""
    block = np.arange(size) * 10 // size
    flows = np.random.default_rng(0).random((size, size)) * np.where(block[:, None] == block, 1, link)
    flows += flows.T
    return Chain(sp.csr_array(flows / flows.sum(1, keepdims=True)), flows.sum(1) / flows.sum())


def walk(size: int, up: float = 0.5) -> Chain:
    """To the last state. The steps from one state to the next satisfy t(s) = (1 + down · t(s − 1)) / up."""
    steps, ratio = np.arange(1.0, size), (1 - up) / up
    onward = steps / up if ratio == 1 else (1 - ratio**steps) / (up * (1 - ratio))
    moves = birth_death(np.full(size - 1, up), np.full(size - 1, 1 - up)).moves
    return Chain(moves, np.append(onward[::-1].cumsum()[::-1], 0), goal=size - 1)


CHAINS: Mapping[str, Callable[[], Chain]] = {
    "shares of a queue of 2,000": lambda: queue(2000),
    "shares of a queue of 100,000": lambda: queue(100_000),
    "shares of two wells, 2,000 states": lambda: two_wells(2000),
    "shares of ten blocks linked by 1e-14, 300 states": lambda: linked_blocks(300),
    "shares of two queues, 100 × 100": lambda: two_queues(100),
    "steps of a fair walk of 100,000": lambda: walk(100_000),
    "steps of a walk of 40 against a drift": lambda: walk(40, up=1 / 3),
}


def ours(chain: Chain) -> Callable[[], Any]:
    size = len(chain.truth)
    if chain.goal is None:
        mdp, policy = jddvi.MDP.from_sparse(chain.moves, np.zeros(size), 0.5), np.zeros(size, int)
        return lambda: jddvi.stationary_distribution(mdp, policy)
    is_goal = np.arange(size) == chain.goal
    mdp = jddvi.MDP.from_sparse(chain.moves, 1.0 * ~is_goal, 1, terminal=is_goal)
    return lambda: jddvi.solve(mdp).values


def by_lu(chain: Chain) -> Callable[[], Any]:
    """One state is taken out: the goal, or for the shares the most visited, which is the best choice."""
    out = int(chain.truth.argmax()) if chain.goal is None else chain.goal
    rest = np.delete(np.arange(len(chain.truth)), out)
    system = (sp.eye_array(len(rest)) - chain.moves[rest][:, rest]).tocsc()
    entering = chain.moves[[out]].toarray()[0, rest]

    def shares() -> np.ndarray:
        visits = np.insert(splu(system).solve(entering, trans="T"), out, 1)
        return visits / visits.sum()

    return shares if chain.goal is None else lambda: np.insert(splu(system).solve(np.ones(len(rest))), out, 0)


def by_gth(chain: Chain) -> Callable[[], Any] | None:
    if chain.goal is not None or len(chain.truth) > MOST_DENSE:
        return None
    from quantecon.markov import gth_solve

    moves = chain.moves.toarray()
    return lambda: gth_solve(moves)


def cells(chain: Chain, solve: Callable[[], Any] | None) -> list[str]:
    """The warm time, and the largest error of a state relative to its own result."""
    if solve is None:
        return ["", ""]
    is_seen = chain.truth > LEAST_SEEN
    error = np.abs(np.asarray(solve())[is_seen] / chain.truth[is_seen] - 1).max()
    return [duration(best_time(solve)), f"{error:.0e}"]


def corridor_seconds(size: int) -> tuple[float, float]:
    """To build and solve a slippery corridor with costs, once that is compiled; and to solve it again."""
    order = np.random.default_rng(0).permutation(size)
    left, right = (np.argsort(order)[np.clip(order + step, 0, size - 1)] for step in (-1, 1))
    next_states, is_goal = (
        np.stack([np.stack([left, right], -1), np.stack([right, left], -1)], 1),
        order == size - 1,
    )
    probs = np.broadcast_to([0.8, 0.2], next_states.shape)

    def built_and_solved() -> jddvi.MDP:
        mdp = jddvi.MDP.from_successors(next_states, probs, -1.0 * ~is_goal, 1, terminal=is_goal)
        assert jddvi.solve(mdp).converged
        return mdp

    mdp = built_and_solved()
    return min(timed(built_and_solved)[0] for _ in range(3)), min(
        timed(lambda: jax.block_until_ready(jddvi.solve(mdp)))[0] for _ in range(3)
    )


def blocks() -> dict[str, str]:
    start_jax()
    rows = []
    for name, build in CHAINS.items():
        chain = build().shuffled()
        rows.append(
            [name, *(cell for solver in (ours, by_gth, by_lu) for cell in cells(chain, solver(chain)))]
        )
    columns = "chain", "jddvi's warm s", "its error", "`gth_solve` s", "its error", "sparse LU s", "its error"
    short, long = map(corridor_seconds, LENGTHS)
    growth = [
        [name, duration(first), duration(second), times(second / first)]
        for name, first, second in zip(
            ("building, analysing and solving", "solving again"), short, long, strict=True
        )
    ]
    lengths = (f"s at {size:,} states" for size in LENGTHS)
    return {"chains": table(columns, rows), "corridor": table(("corridor", *lengths, "ratio"), growth)}
