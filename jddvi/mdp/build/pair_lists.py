"""From the arguments of `MDP.from_pairs` to a checked list of pairs."""

from typing import Any

import numpy as np

from jddvi._base import checks
from jddvi._base.numerics import is_concrete
from jddvi._base.repeats import first_repeat
from jddvi._base.types import Numbers
from jddvi.mdp.build.pair_tables import PairList, listed_table
from jddvi.mdp.build.parts import Options, Table
from jddvi.mdp.build.rows import as_matrix

MAX_ACTIONS = 2**31 - 1
NAMES = "states", "actions", "matrix", "rewards"


def pair_table(
    given: tuple[Any, ...], num_actions: int | None, options: Options, names: tuple[str, ...] = NAMES
) -> Table:
    """See `MDP.from_pairs`. `given` holds its first four arguments, and errors call them by `names`."""
    for name, value in zip(names[:3], given, strict=False):
        if not is_concrete(value):
            raise ValueError(
                f"from_pairs cannot read traced {name}: use MDP.from_afterstates or from_successors"
            )
    matrix, rewards = as_matrix(given[2], names[2]), checks.as_rewards(given[3], names[3])
    if matrix.ndim != 2 or rewards.shape != matrix.shape[:1] or 0 in matrix.shape:
        raise ValueError(
            f"For L pairs, {names[3]} must be (L,) and {names[2]} must be (L, S), "
            f"not {rewards.shape} and {matrix.shape}."
        )
    num_pairs, num_states = matrix.shape
    end = (
        MAX_ACTIONS
        if num_actions is None
        else min(checks.check_count(num_actions, "num_actions"), MAX_ACTIONS)
    )
    states = _indices(given[0], names[0], names[3], num_pairs, num_states)
    actions = _indices(given[1], names[1], names[3], num_pairs, end)
    shape = num_states, int(actions.max()) + 1 if num_actions is None else end
    pairs = states * shape[1] + actions
    if (first := first_repeat(pairs)) is not None:
        raise ValueError(
            f"The pair of state {states[first]} and action {actions[first]} is repeated, in the rows "
            f"{np.flatnonzero(pairs == pairs[first])[:2].tolist()}. Give each choice its own action number."
        )
    dtype = checks.float_type(given[2] if hasattr(given[2], "dtype") else matrix, rewards)
    return listed_table(PairList(states, actions, rewards, shape), matrix, dtype, options)


def _indices(given: Numbers, name: str, like: str, num_pairs: int, end: int) -> np.ndarray:
    indices = checks.as_array(given, name)
    if indices.shape != (num_pairs,):
        raise ValueError(f"{name} must have the shape of {like}, ({num_pairs},), not {indices.shape}.")
    is_valid = (indices >= 0) & (indices < end)
    checks.refuse(
        ~is_valid | (indices != np.floor(indices)) if indices.dtype.kind == "f" else ~is_valid,
        lambda i: f"{name}[{i}] is {indices[i]}, but must be a whole number from 0 to {end - 1}",
    )
    return indices.astype(np.int64, copy=False)  # in a narrow type, state · A would overflow
