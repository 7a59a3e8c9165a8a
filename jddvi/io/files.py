"""The public readers and the writer, which choose the format and put the file's name on every error."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from io import BufferedReader
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jddvi._base.atomic import atomic_write
from jddvi.io.endings import Endings
from jddvi.io.npz import read_npz, write_npz
from jddvi.io.policy import read_policy
from jddvi.io.table import read_table
from jddvi.io.text import open_text
from jddvi.mdp import MDP


def load(
    path: str | os.PathLike[str],
    discount: ArrayLike | None = None,
    *,
    terminal: str | int | Iterable[str | int] = (),
    terminal_values: float | Mapping[Any, float] | None = None,
    normalize: bool = False,
    minimize: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
) -> MDP:
    """Read a model from a table of transitions, or from an .npz that `save` wrote.

    A table has the columns `state, action, next_state, probability, reward`, in any order; a chain may
    leave out `action`. A state allows the actions for which it has rows. The model's `state_labels` and
    `action_labels` give the names in the order of every result.

    Args:
        path: The file. Its content shows which format it has.
        discount: γ, in [0, 1). A table needs it; for an .npz it replaces the stored one.
        terminal: The label or labels of the states in which an episode ends. They need no rows.
        terminal_values: What all terminal states are worth; or a dict from labels to values, whose states are
            terminal too. −inf marks a dead end. With `minimize` they are costs.
        normalize: Rescale probabilities that do not sum to 1, instead of refusing them.
        minimize: Read the rewards as costs, whose column may be called `cost`. The model pays their
            negatives, so its values are minus the expected costs.
        encoding: The table's text encoding, where the file does not show it.
        decimal: The table's decimal mark, "." or ",", where its numbers do not show it.

    Raises:
        ValueError: The file is not a valid model, or is ambiguous. The message names the line and the cause.
    """
    ends = Endings.checked(terminal, terminal_values, minimize)
    with _reading(path) as file:
        if file.peek(4).startswith(b"PK\x03\x04") or _has_npz_suffix(path):
            return read_npz(file, discount, endings=ends, normalize=normalize, minimize=minimize)
        text = open_text(file, encoding)
        if discount is None:
            raise ValueError("a table holds no discount. Give --discount (discount= in Python).")
        return read_table(
            text, discount, endings=ends, normalize=normalize, minimize=minimize, decimal=decimal
        )


def load_policy(
    path: str | os.PathLike[str],
    mdp: MDP,
    *,
    normalize: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Read a policy for `mdp` from a table with the columns `state, action`, such as `jddvi solve` writes.

    States and actions go by the model's labels, or by number if it has none. Terminal states need no row.
    The options are those of `load`, except that a file that is valid UTF-8 is always read as that.

    Returns:
        Actions (S,); or probabilities (S, A), if the table has a column `probability` too.
    """
    with _reading(path) as file:
        # The model's table may be in a code page while its policy is the UTF-8 that `jddvi solve` wrote.
        text = open_text(file, encoding, prefer_utf8=True)
        return read_policy(text, mdp, normalize=normalize, decimal=decimal)


def save(path: str | os.PathLike[str], mdp: MDP) -> None:
    """Write a model, with its discount and labels, to a `path` that ends in .npz.

    The file holds no pickle. It appears whole or not at all, so a failed write leaves an earlier one intact.
    """
    if not isinstance(mdp, MDP):
        raise TypeError(f"The call is save(path, mdp), but the second argument is a {type(mdp).__name__}.")
    if mdp.discount.ndim:
        raise ValueError(f"save writes one model, but this is a batch of shape {mdp.discount.shape}.")
    if not _has_npz_suffix(path):
        raise ValueError(f"save writes the .npz format, so {os.fspath(path)!r} must end in .npz.")
    with atomic_write(path) as file:
        write_npz(file, mdp)


def _has_npz_suffix(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(".npz")


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[BufferedReader]:
    with open(path, "rb") as file:
        try:
            yield file
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
