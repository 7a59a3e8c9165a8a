"""The public readers and the writer, which choose the format and put the file's name on every error."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jddvi._base.atomic import atomic_write
from jddvi._base.types import Numbers
from jddvi.io.cells.headings import POLICY_LAYOUT, Layout, is_index, model_layout, reward_layout
from jddvi.io.cells.sheet import Sheet
from jddvi.io.common.endings import Endings
from jddvi.io.common.messages import about, warn
from jddvi.io.common.options import Options
from jddvi.io.npz.costs import note_costs
from jddvi.io.npz.model import read_npz, write_npz
from jddvi.io.sheets.frames import is_frame
from jddvi.io.sheets.sources import (
    Path,
    has_npz_suffix,
    is_path,
    opened,
    refuse_sheet,
    second_table,
    sheet_choice,
    sheet_of_file,
)
from jddvi.io.sheets.workbooks import SheetChoice
from jddvi.io.tables.columns import Columns
from jddvi.io.tables.discounts import has_labels, with_discount
from jddvi.io.tables.policy import read_policy
from jddvi.io.tables.rewards import read_rewards
from jddvi.io.tables.table import checked_parts
from jddvi.io.tables.transitions import read_transitions
from jddvi.mdp import MDP


def load(
    path: Path,
    discount: Numbers | None = None,
    *,
    rewards: Path | Any | None = None,
    terminal: str | int | Iterable[str | int] = (),
    terminal_values: float | Mapping[Any, float] | None = None,
    normalize: bool = False,
    minimize: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    rewards_sheet: str | None = None,
) -> MDP:
    """Read a model from a table of transitions, or from an .npz that `save` wrote.

    A table has the columns `state, action, next_state, probability, reward`, in any order; a chain may
    leave out `action`, and a column `done` marks the transitions that end an episode. A state allows the
    actions for which it has rows. A chain may also be a square matrix, whose rows and columns are matched by
    label. Rewards that are not given are 0, with a warning.

    The model's `state_labels` and `action_labels` give the names in the order of every result. A part of the
    file that is not used, and may have been meant to count, gets a warning.

    Args:
        path: A text table such as CSV, a workbook (.xlsx, .xls or .ods), a Parquet file or an .npz. Its
            content shows which format it has.
        discount: γ, in [0, 1]: a number, or (S,) or (S, A) in the order of the labels. A series or a data
            frame is matched by label. A table needs it; for an .npz it replaces the stored one.
        rewards: The path of a second table, or a data frame, for a table of transitions that has no rewards.
            It has the column `reward`, and one or more of `state`, `action` and `next_state`.
        terminal: The label or labels of the states in which an episode ends. They need no rows.
        terminal_values: What all terminal states are worth; or a dict from labels to values, whose states are
            terminal too. −inf marks a dead end. With `minimize` they are costs.
        normalize: Rescale probabilities that do not sum to 1, instead of refusing them.
        minimize: Read the rewards as costs, whose column may be called `cost`. The model pays their
            negatives, so its values are minus the expected costs. A model that was read so, and then saved,
            is not negated again.
        encoding: The tables' text encoding, where a file does not show it.
        decimal: The tables' decimal mark, "." or ",", where the numbers do not show it.
        sheet: The name of the worksheet, in a workbook in which several have the columns.
        rewards_sheet: The same for `rewards`, which may be the same workbook.

    Returns:
        The model, with the labels of the file.

    Raises:
        ValueError: The file is not a valid model, or is ambiguous. The message names the line or the row,
            and the cause.
        OSError: The file cannot be opened.
        ImportError: A workbook or a Parquet file needs the extra `tables`.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "game.csv")
        ...     _ = path.write_text("state,action,next_state,probability,reward\\nplaying,quit,over,1,10")
        ...     mdp = jddvi.io.load(path, discount=0.99, terminal="over")
        >>> mdp.state_labels
        ('playing', 'over')
    """
    check_table(rewards)
    endings = Endings.checked(terminal, terminal_values, minimize)
    options = Options(discount, endings, normalize, minimize, encoding, decimal, sheet, rewards_sheet)
    return read_model(path, rewards, options)


def check_table(rewards: object) -> None:
    if rewards is not None and not is_path(rewards) and not is_frame(rewards):
        raise TypeError(
            f"rewards must be a data frame or the path of a table, not a {type(rewards).__name__}. To give "
            "a model an array of rewards, use mdp.replace(rewards=...)."
        )


def read_model(path: Path, rewards: object, options: Options) -> MDP:
    """`load`, with its options checked."""
    if not is_path(path) and is_frame(path):
        raise TypeError("load reads a file. For a data frame, use jddvi.io.from_dataframe.")
    with opened(path) as (file, is_npz):
        if not is_npz:
            find = functools.partial(sheet_of_file, file, path, encoding=options.encoding, prefer_utf8=False)
            return read_table(find, rewards, options)
        with about(path):
            if rewards is not None:
                raise ValueError("an .npz holds its own rewards. Leave out --rewards (rewards= in Python).")
            for choice in _choices(options):
                refuse_sheet(choice)
            if options.discount is not None and has_labels(options.discount):  # they need the model's
                return with_discount(read_npz(file, options._replace(discount=0)), options.discount)
            return read_npz(file, options)


def read_table(find: Callable[[Layout, SheetChoice], Sheet], rewards: object, options: Options) -> MDP:
    """The model of the table of transitions that `find` gives."""
    choice, rewards_choice = _choices(options)
    if rewards is None and rewards_choice.name is not None:
        raise ValueError("rewards_sheet needs rewards=, the path of its workbook.")
    sheet = find(model_layout(minimize=options.minimize, has_rewards=rewards is None), choice)
    with about(sheet.name):
        if (discount := options.discount) is None:
            raise ValueError("a table holds no discount. Give --discount (discount= in Python).")
        table = read_transitions(sheet, options)
        if rewards is not None and "reward" in table.columns.positions:
            raise ValueError(
                f"the rewards are given twice, in the column {table.columns.heading('reward')!r} and in "
                f"{os.fspath(rewards) if is_path(rewards) else 'a frame'}. Remove that column, or leave out "
                "--rewards (rewards= in Python)."
            )
    if rewards is not None:
        headings = {name: table.columns.heading(name) for name in table.columns.positions}
        layout = reward_layout(headings, minimize=options.minimize)
        with second_table(rewards, "the frame of rewards", layout, rewards_choice, options.encoding) as sheet:
            table = table.with_rewards(read_rewards(sheet, table, options))
    del sheet
    with about(table.columns.sheet.name):
        parts = checked_parts(table, options)
        if rewards is None and "reward" not in table.columns.positions:
            _warn_of_no_rewards(table.columns)
        del table  # building the model takes the most memory
        mdp = parts.build(discount)
    if options.minimize:
        note_costs(mdp)
    return mdp


def load_policy(
    path: Path | Any,
    mdp: MDP,
    *,
    normalize: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> np.ndarray:
    """Read a policy for `mdp` from a table with the columns `state, action`, such as `jddvi solve` writes.

    States and actions go by the model's labels, or by number if it has none. Terminal states need no row.

    Args:
        path: A text table, a workbook or a Parquet file; or a data frame in place of a path.
        mdp: The model that the policy is for.
        normalize: Rescale probabilities that do not sum to 1, instead of refusing them.
        encoding: The text encoding, as in `load`, except that valid UTF-8 is always read as that.
        decimal: The decimal mark, "." or ",", where the numbers do not show it.
        sheet: The name of the worksheet, in a workbook in which several have the columns.

    Returns:
        Actions (S,); or probabilities (S, A), if the table has a column `probability` too.

    Raises:
        ValueError: A label is not the model's, an action is not allowed, a state has no row, or a state's
            probabilities do not sum to 1.
        ImportError: A workbook or a Parquet file needs the extra `tables`.

    Example:
        >>> import pandas as pd
        >>> mdp = jddvi.MDP.from_dense([[[1, 0], [0, 1]], [[1, 0], [0, 1]]], [[0, 1], [0, 2]], 0.5)
        >>> jddvi.io.load_policy(pd.DataFrame({"state": [1, 0], "action": [0, 1]}), mdp).tolist()
        [1, 0]
    """
    if not is_path(path) and not is_frame(path):
        raise TypeError(f"The first argument must be a path or a data frame, not a {type(path).__name__}.")
    choice = sheet_choice(sheet, "--policy-sheet", "sheet")
    with second_table(path, "the frame", POLICY_LAYOUT, choice, encoding) as table:
        return read_policy(table, mdp, normalize=normalize, decimal=decimal)


def save(path: Path, mdp: MDP) -> None:
    """Write a model, with its discount and labels, to a `path` that ends in .npz.

    The file holds no pickle. It appears whole or not at all, so a failed write leaves an earlier one intact.

    Args:
        path: The file to write. An existing one is replaced.
        mdp: One model, not a batch.

    Raises:
        ValueError: The path does not end in .npz, or the model is a batch.
        OSError: The file cannot be written.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jddvi.io.save(f"{folder}/maze.npz", jddvi.envs.maze(0.9))
        ...     jddvi.io.load(f"{folder}/maze.npz").num_states
        25
    """
    if not isinstance(mdp, MDP):
        raise TypeError(f"The call is save(path, mdp), but the second argument is a {type(mdp).__name__}.")
    if mdp.discount.ndim:
        raise ValueError(f"save writes one model, but this is a batch of shape {mdp.discount.shape}.")
    if not has_npz_suffix(path):
        raise ValueError(f"save writes the .npz format, so {os.fspath(path)!r} must end in .npz.")
    with atomic_write(path) as file:
        write_npz(file, mdp)


def _choices(options: Options) -> tuple[SheetChoice, SheetChoice]:
    return (
        sheet_choice(options.sheet, "--sheet", "sheet"),
        sheet_choice(options.rewards_sheet, "--rewards-sheet", "rewards_sheet"),
    )


def _warn_of_no_rewards(columns: Columns) -> None:
    unread = [x for i, x in enumerate(columns.sheet.header) if i not in columns.positions.values()]
    unread = [repr(heading) for heading in unread if not is_index(heading)]
    rename = f"If {' or '.join(unread[:5])} holds them, head it 'reward'. " if unread else ""
    warn(
        f"there is no column 'reward', so the rewards are 0. {rename}If they are in a table of their own, "
        "give --rewards (rewards= in Python)."
    )
