"""Probabilities that do not sum to 1, and why. Only rounding is a reason to advise `normalize`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jddvi._base.checks import row_tolerance
from jddvi.io.common.labels import Labels
from jddvi.io.common.messages import warn
from jddvi.io.tables.columns import Columns

_MAX_ROUNDING = 0.0401  # eight times 0.13 is rounding, and a lost 0.05 is not


class Distributions(NamedTuple):
    """Rows in groups that should each sum to 1: the pairs of a model, or the states of a policy.

    Attributes:
        keys: the columns that make the groups.
        groups: each row's group.
        outcomes: what each row gives the probability of.
        sums: the sum of each group.
    """

    columns: Columns
    keys: Mapping[str, Labels]
    groups: np.ndarray
    outcomes: np.ndarray
    probs: np.ndarray
    sums: np.ndarray


def name_keys(keys: Mapping[str, Labels], row: int | np.integer) -> str:
    """Such as "state 'new', action 'run'"."""
    return ", ".join(f"{kind} {labels.of(row)!r}" for kind, labels in keys.items())


def check_direction(table: Distributions, counted: np.ndarray, *, normalize: bool) -> None:
    """Refuse transitions that sum to 1 by next state, and not by state. With `normalize`, only warn."""
    sums, rows = table.sums[table.groups[counted]], table.outcomes >= 0
    if not len(sums) or np.allclose(sums, 1, rtol=0, atol=1e-6):
        return
    places = table.outcomes.astype(np.int64)
    if actions := table.keys.get("action"):
        places = places * len(actions.names) + actions.codes
    by_column = np.bincount(np.unique(places[rows], return_inverse=True)[1], table.probs[rows])
    if len(by_column := by_column[by_column > 0]) < 2:
        return
    whole = 100 if by_column.mean() > 10 else 1
    column_error, row_error = (np.abs(totals / whole - 1).max() for totals in (by_column, sums))
    if not (column_error <= 1e-6 < row_error or column_error <= _MAX_ROUNDING < row_error):
        return
    cause = (
        f"the columns sum to {whole}, and the rows do not. A row must hold the probabilities of leaving its "
        "state, so transpose the matrix."
        if table.columns.sheet.is_matrix
        else f"the probabilities sum to {whole} for each next_state, and not for each state. Are those two "
        "columns swapped?"
    )
    if not normalize:
        raise ValueError(cause)
    warn(f"{cause} The rows were rescaled, as asked.")


def check_sums(table: Distributions, counted: np.ndarray, subject: str, *, normalize: bool) -> None:
    """Refuse a group of `counted` rows that is off. With `normalize`, warn if that would hide a mistake.

    `subject` starts the message, with {} for the group.
    """
    sizes = np.bincount(table.groups[counted], minlength=len(table.sums))
    listed = np.flatnonzero(sizes)
    sums = table.sums[listed]
    off = listed[np.abs(sums - 1) > row_tolerance(sizes[listed])]
    if not len(off):
        return

    def first_of(groups: np.ndarray) -> tuple[np.ndarray, str]:
        """The rows of the group that comes first in the file, and what is wrong with them."""
        row = np.argmax(np.isin(table.groups, groups))
        fault = (
            f"{subject.format(name_keys(table.keys, row))} to {table.sums[table.groups[row]]:.15g}, not 1."
        )
        return np.flatnonzero(table.groups == table.groups[row]), fault

    if len(empty := listed[(sums == 0) | np.isinf(sums)]):
        rows, fault = first_of(empty)
        advice = " Leave out the rows of an action that is not allowed." if "action" in table.keys else ""
        if table.columns.sheet.is_matrix:
            advice = " If the episode ends there, declare it with --terminal (terminal= in Python)."
        raise table.columns.error(rows, fault + advice)

    are_shares, are_percentages = (
        np.mean(np.abs(sums / whole - 1) <= _MAX_ROUNDING) >= 0.5 for whole in (1, 100)
    )
    if normalize:
        whole = 100 if are_percentages and not are_shares else 1
        if len(far := off[np.abs(table.sums[off] / whole - 1) > _MAX_ROUNDING]):
            rows, fault = first_of(far)
            cause = _certain_cause(table, rows, whole)
            if not cause and (are_shares or are_percentages):
                cause = _likely_cause(table, rows, whole)
            if cause:
                table.columns.warn(rows, f"{fault} {cause} They were rescaled, as asked.")
        return

    unexplained = off[~_may_be_rounded(table, off, sizes[off])]
    rows, fault = first_of(unexplained if len(unexplained) else off)
    if evident := _certain_cause(table, rows, 1):
        cause = evident
    elif not len(unexplained):
        cause = "If they are rounded, give --normalize (normalize=True in Python)."
    elif table.columns.sheet.is_matrix and not are_shares:
        cause = "If they are counts or percentages, give --normalize (normalize=True in Python)."
    elif are_percentages or abs(table.probs[rows].sum() - 100) <= 100 * _MAX_ROUNDING:
        cause = "If they are percentages, write % after each, or head the column 'probability (%)'."
    elif not are_shares and table.probs.max() > 1 and np.all(table.probs % 1 == 0):
        can_count = "next_state" in table.columns.positions
        cause = (
            f"If they are counts, {'head the column ' + repr('count') if can_count else 'divide them by it'}."
        )
    else:
        cause = _likely_cause(table, rows, 1)
    raise table.columns.error(rows, f"{fault} {cause}")


def differing_column(columns: Columns, rows: np.ndarray) -> str:
    """A sentence on an ignored column in which these rows differ, if there is one."""
    differing = (heading for heading, cells in columns.ignored_cells(rows).items() if len(set(cells)) > 1)
    return next((f" They differ in {heading!r}, which is ignored." for heading in differing), "")


def _may_be_rounded(table: Distributions, groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whether each group is off by no more than rounding to the digits that it shows would explain."""
    rows = np.isin(table.groups, groups) & (table.probs > 0)
    probs, slots = table.probs[rows], np.searchsorted(groups, table.groups[rows])
    decimals = np.sum([np.abs(np.round(probs, count) - probs) > 1e-12 * probs for count in range(12)], axis=0)
    # They were rounded to a number of decimals, or else to three or more significant digits.
    significant = np.maximum(decimals + np.floor(np.log10(probs)) + 1, 3)
    digits = np.full(len(groups), 2.0)
    np.maximum.at(digits, slots, np.minimum(decimals, significant))
    excess = table.sums[groups] - 1
    has_spare_row = np.bincount(slots, np.abs(probs - excess[slots]) < 1e-12, len(groups)) > 1
    return (np.abs(excess) <= np.minimum(0.501 * sizes * 10.0**-digits, _MAX_ROUNDING)) & ~has_spare_row


def _certain_cause(table: Distributions, rows: np.ndarray, whole: float) -> str:
    """What has merged several distributions into one group, or counted a row twice."""
    probs, outcomes = table.probs[rows] / whole, table.outcomes[rows]
    if probs.sum() < 1 or table.columns.sheet.is_matrix:
        return ""
    _, firsts = np.unique(np.stack([outcomes, probs]), axis=1, return_index=True)
    repeats = np.setdiff1d(np.arange(len(rows)), firsts)
    ignored = table.columns.ignored_cells(rows)
    for heading, cells in ignored.items():
        parts = np.bincount(np.unique(cells, return_inverse=True)[1], probs)
        if len(parts) > 1 and np.all(np.abs(parts - 1) <= _MAX_ROUNDING):
            if "next_state" in table.columns.positions and "action" not in table.keys:
                return f"No column holds actions, and {heading!r} was ignored."
            return f"The ignored column {heading!r} tells them apart. Make it part of the state, or keep one."
    if len(repeats) and abs(probs[firsts].sum() - 1) < min(_MAX_ROUNDING, probs[repeats].sum() / 2):
        return f"An earlier row is repeated on {table.columns.where(rows[repeats])}."
    for heading, cells in ignored.items():
        if all(cells) and len(set(zip(outcomes, cells, strict=True))) > len(set(outcomes)):
            return f"The ignored column {heading!r} tells rows apart that are added up."
    return ""


def _likely_cause(table: Distributions, rows: np.ndarray, whole: float) -> str:
    """Where the probability that a group lacks may have gone, or what to look for."""
    if table.columns.sheet.is_matrix:
        return "Look for a missing or a mistyped number."
    lacking = whole - table.probs[rows].sum()
    if lacking < 0:
        return "Look for a repeated row, a row of another state or action, or a mistyped number."
    is_rest = (np.abs(table.sums[table.groups] - lacking) < 1e-6 * whole) & (
        table.groups != table.groups[rows[0]]
    )
    differences = {kind: labels.codes != labels.codes[rows[0]] for kind, labels in table.keys.items()}
    others = np.flatnonzero(is_rest & (np.sum(list(differences.values()), axis=0) == 1))
    if len(others):
        other = others[np.argmin(np.abs(others - rows[0]))]
        kind = next(kind for kind, differs in differences.items() if differs[other])
        return (
            f"The rest may be on {table.columns.where(table.groups == table.groups[other])}, but "
            f"{table.keys[kind].of(rows[0])!r} and {table.keys[kind].of(other)!r} count as different {kind}s."
        )
    lines = table.columns.lines
    beside = range(lines[rows[0]] - 1, lines[rows[-1]] + 2)
    comments = [line for line in table.columns.marked if line in beside and line not in lines]
    return "Look for a missing row or a mistyped number." + (
        f" {table.columns.sheet.unit.capitalize()} {comments[0]} is a comment." if comments else ""
    )
