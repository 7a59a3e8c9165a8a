"""The tables that only the command reads: discounts, final values, and a policy by period."""

import argparse
import itertools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np

from jddvi import MDP
from jddvi.io.cells.header import COMMENT_MARK
from jddvi.io.cells.headings import POLICY_LAYOUT, Layout, heading_key
from jddvi.io.cells.sheet import Sheet
from jddvi.io.common.endings import PAYOFF_ADVICE
from jddvi.io.common.labels import as_integer, labels_or_numbers
from jddvi.io.common.messages import about
from jddvi.io.sheets.sources import second_table, sheet_choice
from jddvi.io.tables.columns import Columns, read_columns
from jddvi.io.tables.comments import drop_comments_by_labels
from jddvi.io.tables.lookup import look_up
from jddvi.io.tables.policy import read_policy
from jddvi.io.tables.quantities import read_numbers
from jddvi.mdp.stored import allowed_pairs, is_running

_STATE = {"state": POLICY_LAYOUT.names["state"]}
_DISCOUNT = {"discount": ["discount", "discounts", "discountfactor", "gamma", "γ", "beta", "β"]}
_DISCOUNTS = Layout(_STATE | {"action": POLICY_LAYOUT.names["action"]} | _DISCOUNT, [["state"], ["discount"]])
_FINAL_VALUES = Layout(_STATE | {"value": ["value", "values", "finalvalue"]}, [["state"], ["value"]], False)


def in_every_period(policy: np.ndarray, horizon: int | None) -> np.ndarray:
    return policy if horizon is None else np.broadcast_to(policy, (horizon, *policy.shape))


def discounts(args: argparse.Namespace, mdp: MDP) -> np.ndarray:
    """(S,), or (S, A) if the table has a column of actions."""
    with _sheet("discounts", _DISCOUNTS, args) as sheet:
        columns, numbers, _ = _read_numbers(sheet, "discount", mdp, args.decimal)
        for row in np.flatnonzero((numbers < 0) | (numbers > 1))[:1]:
            raise columns.error(row, f"the discount {numbers[row]} is not between 0 and 1.")
        return _arranged(columns, numbers, "discount", mdp)


def final_values(args: argparse.Namespace, mdp: MDP) -> np.ndarray:
    """(S,), as rewards."""
    sign = -1 if args.minimize else 1
    worth = np.zeros(mdp.num_states) if mdp.terminal_values is None else np.asarray(mdp.terminal_values)
    with _sheet("final_values", _FINAL_VALUES, args) as sheet:
        columns, numbers, states = _read_numbers(sheet, "value", mdp, args.decimal)
        for row in np.flatnonzero(sign * numbers == np.inf)[:1]:
            raise columns.error(
                row, f"a value cannot be {numbers[row]}. A state to avoid has {-numbers[row]}."
            )
        for row in np.flatnonzero(~is_running(mdp)[states] & (sign * numbers != worth[states]))[:1]:
            label = columns.labels["state"].of(row)
            columns.warn(row, f"state {label!r} is terminal, so its final value is ignored. {PAYOFF_ADVICE}")
        return _arranged(columns, sign * numbers, "value", mdp)


def policy(args: argparse.Namespace, mdp: MDP) -> np.ndarray:
    """With a horizon, the first axis is over its periods."""

    def read(sheet: Sheet) -> np.ndarray:
        return read_policy(sheet, mdp, normalize=args.normalize, decimal=args.decimal)

    with _sheet("policy", POLICY_LAYOUT, args) as sheet:
        headings = list(map(heading_key, sheet.header))
        if args.horizon is None or "period" not in headings:
            return in_every_period(read(sheet), args.horizon)
        policies = []
        for period, part in enumerate(_periods(sheet, headings.index("period"), args.horizon)):
            with about(f"period {period}"):
                policies.append(read(part))
        return np.stack(policies)


def _sheet(table: str, layout: Layout, args: argparse.Namespace) -> AbstractContextManager[Sheet]:
    choice = sheet_choice(getattr(args, f"{table}_sheet"), f"--{table.replace('_', '-')}-sheet")
    return second_table(getattr(args, table), table, layout, choice, args.encoding)


def _labels(mdp: MDP) -> dict[str, Sequence[str]]:
    states = labels_or_numbers(mdp.state_labels, mdp.num_states)
    return {"state": states, "action": labels_or_numbers(mdp.action_labels, mdp.num_actions)}


def _read_numbers(
    sheet: Sheet, name: str, mdp: MDP, decimal: str | None
) -> tuple[Columns, np.ndarray, np.ndarray]:
    """The columns, and each row's number and state. A terminal state's number may be blank."""
    labels = _labels(mdp)
    columns = drop_comments_by_labels(read_columns(sheet), labels)
    states = look_up(columns, "state", labels["state"], may_be_blank=False)
    numbers = read_numbers(columns, decimal, ~is_running(mdp)[states])
    return columns, numbers[name], states


def _arranged(columns: Columns, numbers: np.ndarray, name: str, mdp: MDP) -> np.ndarray:
    """The numbers by state or by pair. Each one that counts needs exactly one row."""
    labels = {key: names for key, names in _labels(mdp).items() if key in columns.labels}
    counts = is_running(mdp)[:, None] & allowed_pairs(mdp) if "action" in labels else is_running(mdp)
    kept = is_running(mdp)[look_up(columns, "state", labels["state"], may_be_blank=False)]
    indices = [look_up(columns, key, names, ~kept)[kept] for key, names in labels.items()]
    places = np.asarray(np.ravel_multi_index(indices, counts.shape))

    def describe(place: np.integer) -> str:
        parts = zip(labels.items(), np.unravel_index(place, counts.shape), strict=True)
        return ", ".join(f"{key} {names[index]!r}" for (key, names), index in parts)

    num_rows = np.bincount(places, minlength=counts.size)
    for place in np.flatnonzero(num_rows > 1)[:1]:
        raise columns.error(
            np.flatnonzero(kept)[places == place], f"{describe(place)} has more than one {name}."
        )
    for place in np.flatnonzero((num_rows == 0) & counts.ravel())[:1]:
        raise ValueError(f"there is no {name} for {describe(place)}.")
    return np.bincount(places, numbers[kept], counts.size).reshape(counts.shape)


def _periods(sheet: Sheet, position: int, horizon: int) -> Iterator[Sheet]:
    """The rows of each period, as a table of their own."""
    (lines, periods), (_, firsts) = sheet.cells(position), sheet.cells(0)
    periods = periods.renamed(lambda text: str(int(text)) if text.isdecimal() else as_integer(text))
    numbers = periods.among(map(str, range(min(horizon, len(lines))))).codes
    is_valid = periods.where(lambda text: text.isdecimal() and int(text) < horizon)
    for row in np.flatnonzero(~is_valid & ~firsts.where(lambda text: bool(COMMENT_MARK.match(text))))[:1]:
        raise ValueError(
            f"{sheet.unit} {lines[row]}: with this horizon the periods are 0 to {horizon - 1}, not "
            f"{periods.of(row)!r}."
        )
    groups = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers + 1))[:-1])[1:]
    present = list(itertools.takewhile(len, groups))
    yield from sheet.split(present)
    if len(present) < horizon:
        raise ValueError(f"the policy has no rows for period {len(present)}.")
