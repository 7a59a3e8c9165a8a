"""Discounts that come as a pandas series or a data frame, whose labels say where each one belongs."""

from collections.abc import Sequence

import numpy as np

from jddvi._base.types import Numbers
from jddvi.io.common.entries import discount_field
from jddvi.io.common.labels import as_label, find_labels, labels_or_numbers
from jddvi.io.common.spelling import suggestion
from jddvi.io.sheets.frames import is_frame
from jddvi.mdp import MDP


def with_discount(mdp: MDP, discount: Numbers) -> MDP:
    discount = _aligned(discount, mdp) if has_labels(discount) else discount
    return mdp.replace(**discount_field(discount, mdp.num_states, mdp.num_actions))


def _aligned(discount: Numbers, mdp: MDP) -> np.ndarray:
    """The discounts in the model's order. Along an axis that only counts from 0, they go by position."""
    # Polars and Arrow label only their columns.
    names = getattr(discount, "column_names", getattr(discount, "columns", None))
    axes = getattr(discount, "axes", [None] if names is None else [None, names])
    numbers = np.asarray(discount)
    known = {
        "state": labels_or_numbers(mdp.state_labels, mdp.num_states),
        "action": labels_or_numbers(mdp.action_labels, mdp.num_actions),
    }
    for axis, (given, kind) in enumerate(zip(axes, known, strict=False)):
        if given is not None and not (kind == "action" and mdp.num_actions == 1 == len(given)):
            numbers = numbers.take(_order(list(map(as_label, given)), known[kind], kind), axis)
    return numbers


def has_labels(discount: object) -> bool:
    return not isinstance(discount, float | int | np.ndarray) and is_frame(discount)


def _order(given: list[str], known: Sequence[str], kind: str) -> np.ndarray:
    """Where each of the known labels is among the given ones."""
    found, counting = find_labels(given, known), np.arange(len(given))
    if (found < 0).any() and given in ([str(i) for i in counting], [f"column_{i}" for i in counting]):
        return counting
    subject = "the series or frame of discounts"
    for i in np.flatnonzero(found < 0)[:1]:
        raise ValueError(f"{subject} has {given[i]!r}, which is no {kind}.{suggestion(given[i], known)}")
    counts = np.bincount(found, minlength=len(known))
    for i in np.flatnonzero(counts != 1)[:1]:
        raise ValueError(f"{subject} has {'more than one' if counts[i] else 'no'} {kind} {known[i]!r}.")
    return np.argsort(found)
