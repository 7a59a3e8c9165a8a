"""A model as an .npz archive of plain arrays, which does not depend on how the model is held in memory."""

import json
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from jddvi.io.common import limits
from jddvi.io.common.endings import PAYOFF_ADVICE
from jddvi.io.common.entries import discount_field, from_entries
from jddvi.io.common.labels import labels_or_numbers
from jddvi.io.common.messages import warn
from jddvi.io.common.options import Options
from jddvi.io.npz import factors as npz_factors
from jddvi.io.npz.archives import Schema, check_indices, check_lengths, damaged, read_arrays
from jddvi.io.npz.costs import holds_costs, note_costs
from jddvi.mdp import MDP
from jddvi.mdp.episodes import pays
from jddvi.mdp.stored import hide_states

# No array is optional, so that none can go missing unseen.
_EVERY_FORMAT = {
    "format_version": ("iu", 0),
    "discount": ("f", 0),
    "terminal": ("b", 1),
    "num_hidden_states": ("iu", 0),
    "pairs": ("iu", 1),
    "next_states": ("iu", 1),
    "probabilities": ("f", 1),
    "labels": ("u", 1),
}
_FLAT, _WORTH = {"rewards": ("f", 2)}, {"terminal_values": ("f", 1)}
_VARYING = {"discount": ("f", 1, 2)}
_FORMATS: dict[int, Schema] = {
    1: _EVERY_FORMAT | _FLAT,
    2: _EVERY_FORMAT | _FLAT | _WORTH,
    3: _EVERY_FORMAT | npz_factors.SCHEMA | _WORTH,
    4: _EVERY_FORMAT | _FLAT | _WORTH | _VARYING,
    5: _EVERY_FORMAT | npz_factors.SCHEMA | _WORTH | _VARYING,
}


def write_npz(file: BinaryIO, mdp: MDP) -> None:
    """Write the arrays that `docs/files.md` lists, in the oldest format that holds the model as it is."""
    worth = (
        np.zeros(mdp.num_states, mdp.dtype)
        if mdp.terminal_values is None
        else np.asarray(mdp.terminal_values)
    )
    factors = npz_factors.arrays_of(mdp)
    version, arrays = (3, factors) if factors else (2 if worth.any() else 1, _flat_arrays(mdp))
    if mdp.varying_discount is not None:
        version = 5 if factors else 4
    if version > 1:
        arrays["terminal_values"] = worth
    # Every release passes over a key that it does not know, so this one needs no new format.
    costs = {"negated_costs": True} if holds_costs(mdp) else {}
    labels = json.dumps({"states": mdp.state_labels, "actions": mdp.action_labels} | costs)
    np.savez(
        file,
        format_version=np.int64(version),
        discount=np.asarray(mdp.discount if mdp.varying_discount is None else mdp.varying_discount),
        terminal=np.zeros(mdp.num_states, bool) if mdp.terminal is None else np.asarray(mdp.terminal),
        num_hidden_states=np.int64(mdp.transitions.num_states - mdp.num_states),
        labels=np.frombuffer(labels.encode(), np.uint8),
        **arrays,
    )


def read_npz(file: BinaryIO, options: Options) -> MDP:
    """Read a model that `write_npz` wrote."""
    arrays = read_arrays(file, _FORMATS)
    is_flat = "pair_rows" not in arrays
    num_states, num_hidden = len(arrays["terminal"]), int(arrays["num_hidden_states"])
    _check_sizes(arrays, is_flat)
    if options.in_float64:  # a cast of the model would keep rows that sum to 1 only in float32
        arrays |= {name: x.astype(float, copy=False) for name, x in arrays.items() if x.dtype.kind == "f"}
    state_labels, action_labels, are_negated = _read_labels(arrays["labels"])
    states, stored_values = labels_or_numbers(state_labels, num_states), arrays.get("terminal_values")
    if arrays["format_version"] > 2 and not np.any(stored_values):
        stored_values = None
    is_terminal = arrays["terminal"] | options.endings.mask(states)
    owners = np.arange(num_states)[:, None] if is_flat else arrays["pairs"] // int(arrays["num_actions"])
    rewards = _without_rewards_of(arrays["rewards"], owners, is_terminal & ~arrays["terminal"], states)
    if options.minimize and not are_negated:
        rewards, stored_values = _as_costs(rewards, stored_values)
    terminal_values = options.endings.worth(states, is_terminal, stored_values)
    is_terminal = np.pad(is_terminal, (0, num_hidden), constant_values=True)

    mdp = (_flat_model if is_flat else npz_factors.model_of)(
        arrays | {"rewards": rewards},
        is_terminal if is_terminal.any() else None,
        options.normalize,
    )
    if num_hidden:
        mdp = hide_states(mdp, num_states)
    if options.minimize or are_negated:
        note_costs(mdp)
    discount = arrays["discount"] if options.discount is None else options.discount
    return mdp.replace(
        **discount_field(discount, num_states, mdp.num_actions),
        state_labels=state_labels,
        action_labels=action_labels,
        terminal_values=terminal_values,
    )


def _flat_arrays(mdp: MDP) -> dict[str, Any]:
    pairs, next_states, probs = mdp.transitions.entries()
    kept = pairs < mdp.num_states * mdp.num_actions
    index = np.int32 if mdp.transitions.num_states * mdp.num_actions < 2**31 else np.int64
    return {
        "rewards": np.asarray(mdp.rewards),
        "pairs": pairs[kept].astype(index),
        "next_states": next_states[kept].astype(index),
        "probabilities": probs[kept],
    }


def _flat_model(arrays: dict[str, np.ndarray], terminal: np.ndarray | None, normalize: bool) -> MDP:
    entries = arrays["pairs"], arrays["next_states"], arrays["probabilities"]
    rewards = np.pad(arrays["rewards"], ((0, int(arrays["num_hidden_states"])), (0, 0)))
    return from_entries(*entries, rewards, 0, terminal=terminal, normalize=normalize)


def _without_rewards_of(
    rewards: np.ndarray, owners: np.ndarray, is_ended: np.ndarray, states: Sequence[str]
) -> np.ndarray:
    """The rewards, once the caller has made the states of a mask terminal. `owners` has the state of each."""
    is_lost = is_ended[owners] & pays(rewards)
    if not is_lost.any():
        return rewards
    label = states[np.broadcast_to(owners, is_lost.shape)[is_lost][0]]
    warn(f"state {label!r} is made terminal, so its rewards are ignored. {PAYOFF_ADVICE}")
    return np.where(is_lost, 0, rewards)


def _as_costs(
    rewards: np.ndarray, terminal_values: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Negate them, but for the −inf that masks an action or marks a dead end."""

    def negated(numbers: np.ndarray) -> np.ndarray:
        return np.where(np.isneginf(numbers), numbers, -numbers)

    if np.any(np.isfinite(rewards) & (rewards < 0)):
        warn(
            "the stored rewards are read as costs, though some are negative. If the model was saved after "
            "its costs were negated, leave out --minimize (minimize=True in Python): it negates them again."
        )
    return negated(rewards), None if terminal_values is None else negated(terminal_values)


def _check_sizes(arrays: dict[str, np.ndarray], is_flat: bool) -> None:
    num_states, num_hidden = len(arrays["terminal"]), int(arrays["num_hidden_states"])
    num_actions = arrays["rewards"].shape[1] if is_flat else int(arrays["num_actions"])
    if is_flat:
        check_lengths(arrays, "pairs", "next_states", "probabilities")
        check_lengths(arrays, "terminal", "rewards")
    if "terminal_values" in arrays:
        check_lengths(arrays, "terminal_values", "rewards" if is_flat else "terminal")
    if arrays["discount"].shape not in ((), (num_states,), (num_states, num_actions)):
        raise damaged(f"'discount' has shape {arrays['discount'].shape}, for {num_states} states")
    if num_hidden < 0 or num_hidden * num_actions > limits.MAX_PAIRS:
        raise damaged(f"'num_hidden_states' is {num_hidden}")
    if not is_flat:
        npz_factors.check_sizes(arrays)
    check_indices(arrays, pairs=num_states * num_actions, next_states=num_states + num_hidden)


def _read_labels(encoded: np.ndarray) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None, bool]:
    """The labels of the states and of the actions, and whether the rewards are negated costs."""
    try:
        labels = json.loads(encoded.tobytes())
        states, actions = (
            None if labels[key] is None else tuple(map(str, labels[key])) for key in ("states", "actions")
        )
        return states, actions, labels.get("negated_costs") is True
    except (ValueError, KeyError, TypeError):
        raise damaged("'labels' is not JSON with the keys 'states' and 'actions'") from None
