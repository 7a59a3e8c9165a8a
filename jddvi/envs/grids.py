"""Maze and Cliffwalk: grids whose states count row by row from the top left."""

from collections.abc import Collection

import numpy as np
from jax.typing import ArrayLike

from jddvi._base.types import Numbers
from jddvi.envs.constants import fixed_policy
from jddvi.mdp import MDP

MAZE_POLICY = fixed_policy("22303 02132 22331 03033 22110")
"""The policy that the paper's planning experiments evaluate on Maze."""
MAZE_DDTD_POLICY = fixed_policy("22303 02132 22331 03033 33110")
"""The policy that the paper's DDTD experiments evaluate on Maze."""
MAZE_OPTIMAL_POLICY = fixed_policy("21112 20232 20203 10112 03333")
"""An optimal policy of Maze at γ = 0.95, 0.99 and 0.995."""
CLIFFWALK_OPTIMAL_POLICY = fixed_policy("2000000 2222210 1111110")
"""An optimal policy of Cliffwalk at γ = 0.99 and 0.995, which the paper's experiments evaluate."""

_MOVES = (-1, 0), (0, 1), (1, 0), (0, -1)  # up, right, down, left
_MAZE_WALLS = (
    *((0, 1), (5, 6), (10, 11), (15, 20), (16, 21), (16, 17), (11, 12), (6, 7)),
    *((2, 7), (3, 8), (8, 9), (14, 19), (13, 18), (12, 13), (17, 22), (18, 23)),
)


def maze(discount: ArrayLike) -> MDP:
    """Build Maze, a 5 × 5 grid with 16 walls. State 20, at the bottom left, pays 10 and the others −1.

    Actions 0 to 3 go up, right, down and left with probability 0.9, and else in one of the other three
    directions. A move into a wall or off the grid stays in place. No state is terminal.

    Args:
        discount: in [0, 1].

    Returns:
        The model, whose states count row by row from the top left.

    Raises:
        ValueError: if the discount is out of range.

    Example:
        >>> print(jddvi.envs.maze(0.99).rewards[20:, 0])
        [10. -1. -1. -1. -1.]
    """
    rewards = np.where(np.arange(25) == 20, 10.0, -1.0)
    return _grid(5, 5, rewards, discount, walls=_MAZE_WALLS)


def cliffwalk(discount: ArrayLike) -> MDP:
    """Build Cliffwalk, a 3 × 7 grid with the moves of `maze`. The start is state 0, at the top left.

    The rest of the top row is absorbing. There the cliff, states 1 to 5, pays −10 at every step and the goal,
    state 6, pays 10. The other states pay −1.

    Args:
        discount: in [0, 1].

    Returns:
        The model, whose states count row by row from the top left.

    Raises:
        ValueError: if the discount is out of range.

    Example:
        >>> print(jddvi.envs.cliffwalk(0.99).rewards[:7, 0])
        [ -1. -10. -10. -10. -10. -10.  10.]
    """
    rewards = np.full(21, -1.0)
    rewards[1:6], rewards[6] = -10, 10
    return _grid(3, 7, rewards, discount, absorbing=range(1, 7))


def _grid(
    height: int,
    width: int,
    rewards: np.ndarray,
    discount: Numbers,
    walls: Collection[tuple[int, int]] = (),
    absorbing: Collection[int] = (),
) -> MDP:
    def move(state: int, down: int, right: int) -> int:
        row, column = state // width + down, state % width + right
        target = row * width + column
        is_open = 0 <= row < height and 0 <= column < width and tuple(sorted((state, target))) not in walls
        return target if is_open and state not in absorbing else state

    targets = np.array([[move(state, *step) for step in _MOVES] for state in range(height * width)])
    probs = np.where(np.eye(4, dtype=bool), 0.9, 0.1 / 3)
    next_states, probs = np.broadcast_arrays(targets[:, None], probs)
    return MDP.from_successors(next_states, probs, rewards, discount)
