"""Models from data frames, and results as data frames."""

import importlib
import importlib.util
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from jddvi._base.types import Numbers
from jddvi._base.warning import warn
from jddvi.io.common.endings import Endings
from jddvi.io.common.options import Options
from jddvi.io.files import check_table, read_table
from jddvi.io.sheets.frames import is_frame
from jddvi.io.sheets.sources import Path, is_path, sheet_of_frame
from jddvi.mdp import MDP
from jddvi.mdp.stored import is_running

_LIBRARIES = ("pandas", "polars", "pyarrow")


def from_dataframe(
    frame: Any,
    discount: Numbers,
    *,
    rewards: Path | Any | None = None,
    terminal: object = (),
    terminal_values: float | Mapping[Any, float] | None = None,
    normalize: bool = False,
    minimize: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    rewards_sheet: str | None = None,
) -> MDP:
    """Build a model from a data frame with one row for each transition, or from a square matrix.

    The frame has the columns `state, action, next_state, probability, reward`, and is read with the headings
    and checks of `load`. Numbers are taken exactly as they are stored. Labels become text, so the state 7
    has the label "7". A matrix has the labels of its rows in its index or its first column.

    Args:
        frame: A pandas or Polars data frame, lazy or not, or an Arrow table. The named levels of a pandas
            index count as columns.
        discount: γ, in [0, 1]: a number, or (S,) or (S, A) in the order of the model's labels. A series or
            a data frame is matched by label.
        rewards: A second frame, or the path of a table, if `frame` has no rewards. It has the column
            `reward`, and one or more of `state`, `action` and `next_state`.
        terminal: The label or labels of the states in which an episode ends. They need no rows.
        terminal_values: What all terminal states are worth, or a dict from labels to values, as in `load`.
        normalize: Rescale probabilities that do not sum to 1, instead of refusing them.
        minimize: Read the rewards as costs, as in `load`.
        encoding: The text encoding of a file of `rewards`, where the file does not show it.
        decimal: The decimal mark, "." or ",", of numbers that are stored as text, where they do not show it.
        rewards_sheet: The name of the worksheet, if `rewards` is a workbook in which several would do.

    Returns:
        The model. Its `state_labels` and `action_labels` give the order of every result.

    Raises:
        TypeError: `frame` is not a data frame.
        ValueError: The frame is not a valid model. The message names the cause and the row, by its position
            from 0.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame(
        ...     [("low", "work", "high", 1.0, -1.0), ("high", "rest", "low", 1.0, 5.0)],
        ...     columns=["state", "action", "next_state", "probability", "reward"],
        ... )
        >>> jddvi.io.from_dataframe(frame, discount=0.9).state_labels
        ('low', 'high')
    """
    if is_path(frame) or not is_frame(frame):
        advice = " To read a file, use jddvi.io.load." if is_path(frame) else ""
        raise TypeError(
            f"frame must be a pandas, Polars or Arrow data frame, not a {type(frame).__name__}.{advice}"
        )
    if discount is None:
        raise ValueError("a frame holds no discount. Give discount=.")
    check_table(rewards)
    endings = Endings.checked(terminal, terminal_values, minimize)._replace(source="frame")
    options = Options(discount, endings, normalize, minimize, encoding, decimal, rewards_sheet=rewards_sheet)
    return read_table(lambda *wanted: sheet_of_frame(frame, "the frame", *wanted), rewards, options)


def to_dataframe(mdp: MDP, solution: Any, *, library: str | None = None) -> Any:
    """Put a solution's values and policy in a data frame, with the model's labels.

    There is one row for each state, with the columns `state`, `value` and `action`. A model with no labels
    goes by its numbers. The action is missing in a terminal state and in a chain. It is that of
    `solution.policy`, which after `evaluate` is the greedy policy and not the one that was evaluated.

    A soft policy has a row for each action that it may take, and a column `probability`. The average reward
    adds a column `gain`. A `Plan` has the rows of each period, with a column `period` first.

    Args:
        mdp: The model that was solved.
        solution: A `Solution`, an `AverageSolution` or a `Plan`, of one model and not of a batch.
        library: "pandas", "polars" or "pyarrow". By default it is the first of these that is installed.

    Returns:
        A data frame of that library. Unless it has periods, `load_policy` reads it as a policy.

    Raises:
        TypeError: `solution` is another kind of result.
        ValueError: `solution` is a batch or does not fit the model, or `library` is unknown.
        ImportError: The library is not installed.

    Example:
        >>> mdp = jddvi.MDP.from_dense([[[1, 0], [0, 1]], [[1, 0], [0, 1]]], [[0, 1], [0, 2]], 0.5)
        >>> mdp = mdp.replace(state_labels=("low", "high"), action_labels=("down", "up"))
        >>> jddvi.io.to_dataframe(mdp, jddvi.solve(mdp)).round(2)
          state  value action
        0   low    3.0     up
        1  high    4.0     up
    """
    module = _import(library)
    values, policy, has_periods = _by_period(mdp, solution)
    labels = (*(mdp.state_labels or ()), *(mdp.action_labels or ()))
    if formula := next((label for label in labels if label.startswith(("=", "{="))), None):
        warn(
            f"The label {formula!r} would become a formula if this frame were written to a workbook with "
            "to_excel. Mark its cells as text."
        )
    added = {}
    if policy.ndim == 3:
        is_listed = (policy > 0) & is_running(mdp)[:, None]
        is_void = ~is_listed.any(axis=2)  # one row all the same, for the value
        is_listed[..., 0] |= is_void
        periods, states, actions = np.nonzero(is_listed)
        has_action = ~is_void[periods, states]
        added["probability"] = np.where(has_action, policy[is_listed], np.nan)
    else:
        periods, states = np.indices(policy.shape).reshape(2, -1)
        actions, has_action = policy.ravel(), is_running(mdp)[states]
    if hasattr(solution, "gain"):
        added["gain"] = np.full(len(states), np.asarray(solution.gain))
    is_chain = mdp.num_actions == 1 and mdp.action_labels is None
    columns = {
        "state": _names(module, mdp.state_labels, states, np.ones(len(states), bool)),
        "value": values[periods, states],
        "action": _names(module, mdp.action_labels, actions, has_action & (not is_chain)),
    }
    columns = ({"period": periods} if has_periods else {}) | columns | added
    return module.table(columns) if module.__name__ == "pyarrow" else module.DataFrame(columns)


def _import(library: str | None) -> ModuleType:
    if library is not None and library not in _LIBRARIES:
        raise ValueError(f"library must be 'pandas', 'polars' or 'pyarrow', not {library!r}.")
    wanted = _LIBRARIES if library is None else [library]
    for name in filter(importlib.util.find_spec, wanted):
        return importlib.import_module(name)
    raise ImportError(f"to_dataframe needs {' or '.join(wanted)}. Install it with: pip install {wanted[0]}")


def _by_period(mdp: MDP, solution: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """The values and the policy with a first axis over the periods, and whether the solution has periods."""
    if not isinstance(mdp, MDP) or not all(hasattr(solution, name) for name in ("policy", "error_bound")):
        raise TypeError(
            "The call is to_dataframe(mdp, solution) with a Solution, an AverageSolution or a Plan, but the "
            f"arguments are of type {type(mdp).__name__} and {type(solution).__name__}."
        )
    if shape := np.shape(solution.error_bound) or mdp.discount.shape:
        raise ValueError(
            f"to_dataframe takes one model and its solution, but this is a batch of shape {shape}. Pick one "
            "with jax.tree.map(lambda array: array[i], batch)."
        )
    values, policy = np.asarray(solution.values), np.asarray(solution.policy)
    if not (has_periods := values.ndim == 2):
        values, policy = values[None], policy[None]
    sizes = mdp.num_states, mdp.num_actions
    if policy.shape[1:] != sizes[: policy.ndim - 1] or (policy.ndim == 2 and np.any(policy >= sizes[1])):
        raise ValueError(
            f"the solution is not of this model, which has {sizes[0]} states and {sizes[1]} actions."
        )
    return values, policy, has_periods


def _names(
    module: ModuleType, labels: Sequence[str] | None, numbers: np.ndarray, is_given: np.ndarray
) -> Any:
    """A column of labels or else of integers, which stay integers where some are missing."""
    if labels is None and is_given.all():
        return numbers.astype(np.int64)
    cells = numbers.astype(object) if labels is None else np.array(labels, object)[numbers]
    cells[~is_given] = None
    names = cells.tolist()
    return module.array(names, "Int64") if labels is None and module.__name__ == "pandas" else names
