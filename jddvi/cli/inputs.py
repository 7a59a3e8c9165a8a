"""What the flags name: the model, a policy, the first state and the final values."""

import argparse
import os

import numpy as np

from jddvi import MDP
from jddvi.cli import tables
from jddvi.io.common.endings import Endings
from jddvi.io.common.labels import clean, find_labels, labels_or_numbers
from jddvi.io.common.options import Options
from jddvi.io.common.spelling import suggestion
from jddvi.io.files import read_model
from jddvi.io.sheets.sources import opened
from jddvi.mdp.stored import allowed_pairs, is_running


def model(args: argparse.Namespace) -> MDP:
    endings = Endings.checked(args.terminal, _by_label(args.terminal_value), args.minimize)
    options = Options(
        _discount(args),
        endings,
        args.normalize,
        args.minimize,
        args.encoding,
        args.decimal,
        args.sheet,
        args.rewards_sheet,
        in_float64=True,
    )
    mdp = read_model(args.file, args.rewards, options)
    return mdp if args.discounts is None else mdp.replace(varying_discount=tables.discounts(args, mdp))


def policy(args: argparse.Namespace, mdp: MDP) -> np.ndarray | None:
    """The policy to follow, with a first axis over the periods of a horizon; or None to find the best."""
    if args.command == "solve":
        return None
    if args.policy is not None:
        return tables.policy(args, mdp)
    allowed = allowed_pairs(mdp)
    if not np.any((allowed.sum(axis=1) > 1) & is_running(mdp)):
        return tables.in_every_period(allowed.argmax(axis=1), args.horizon)
    cause = f"{args.file} has {mdp.num_actions} actions, so {args.command} needs --policy FILE"
    if args.command == "evaluate":
        raise ValueError(f"{cause}.")
    if (
        args.discount is None
        and not (args.discounts or args.average or args.horizon)
        and _is_table(args.file)
    ):
        raise ValueError(f"{cause}, or --discount, --average or --horizon to find the best policy.")
    return None


def start(args: argparse.Namespace, mdp: MDP) -> int | None:
    if args.start is None:
        return None
    label, states = clean(args.start), labels_or_numbers(mdp.state_labels, mdp.num_states)
    if (state := int(find_labels([label], states)[0])) < 0:
        raise ValueError(f"--start: the model has no state {label!r}.{suggestion(label, states)}")
    return state


def final_values(args: argparse.Namespace, mdp: MDP) -> np.ndarray | None:
    return None if args.final_values is None else tables.final_values(args, mdp)


def _discount(args: argparse.Namespace) -> float | None:
    """None keeps the discount of an .npz. A 1 also stands in for a discount that is not used."""
    if args.discount is not None:
        return args.discount
    if args.average or args.discounts is not None:
        return 1.0
    return 1.0 if (args.horizon or args.command == "simulate") and _is_table(args.file) else None


def _is_table(path: str) -> bool:
    """A pipe can be read only once, so it may hold an .npz, whose discount must not be replaced unasked."""
    if not os.path.isfile(path):
        return False
    with opened(path) as (_, is_npz):
        return not is_npz


def _by_label(terminal_values: list[tuple[str, float]]) -> dict[str, float]:
    values: dict[str, float] = {}
    for label, value in terminal_values:
        if values.setdefault(label, value) is not value and values[label] != value:
            raise ValueError(f"--terminal-value gives {label!r} two values, {values[label]} and {value}.")
    return values
