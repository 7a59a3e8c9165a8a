"""A model as an .npz archive of plain arrays, which does not depend on how the model is held in memory."""

import io
import json
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from jddvi.io import limits
from jddvi.io.costs import holds_costs, note_costs
from jddvi.io.endings import PAYOFF_ADVICE
from jddvi.io.entries import from_entries
from jddvi.io.formats import refuse_archive
from jddvi.io.labels import labels_or_numbers
from jddvi.io.messages import warn
from jddvi.io.options import Options
from jddvi.mdp import MDP
from jddvi.mdp.episodes import hide_states, pays

NEWEST_FORMAT = 2

# Each array's kinds of dtype and number of axes. None is optional, so that none can go missing unseen.
_FORMAT_1 = {
    "format_version": ("iu", 0),
    "discount": ("f", 0),
    "rewards": ("f", 2),
    "terminal": ("b", 1),
    "num_hidden_states": ("iu", 0),
    "pairs": ("iu", 1),
    "next_states": ("iu", 1),
    "probabilities": ("f", 1),
    "labels": ("u", 1),
}
_FORMATS = {1: _FORMAT_1, 2: _FORMAT_1 | {"terminal_values": ("f", 1)}}
# What zipfile and NumPy raise on damaged bytes.
_READ_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def write_npz(file: BinaryIO, mdp: MDP) -> None:
    """Write the arrays that `docs/files.md` lists."""
    pairs, next_states, probs = mdp.transitions.entries()
    kept = pairs < mdp.num_states * mdp.num_actions
    num_stored_states = mdp.transitions.num_states
    index = np.int32 if num_stored_states * mdp.num_actions < 2**31 else np.int64
    # Every release passes over a key that it does not know, so this one needs no new format.
    costs = {"negated_costs": True} if holds_costs(mdp) else {}
    labels = json.dumps({"states": mdp.state_labels, "actions": mdp.action_labels} | costs)
    # Format 2 only where it is needed, so that earlier releases can read the rest.
    extras: dict[str, Any] = {}
    if mdp.terminal_values is not None and np.any(mdp.terminal_values):
        extras["terminal_values"] = np.asarray(mdp.terminal_values)
    np.savez(
        file,
        format_version=np.int64(2 if extras else 1),
        discount=np.asarray(mdp.discount),
        rewards=np.asarray(mdp.rewards),
        terminal=np.zeros(mdp.num_states, bool) if mdp.terminal is None else np.asarray(mdp.terminal),
        num_hidden_states=np.int64(num_stored_states - mdp.num_states),
        pairs=pairs[kept].astype(index),
        next_states=next_states[kept].astype(index),
        probabilities=probs[kept],
        labels=np.frombuffer(labels.encode(), np.uint8),
        **extras,
    )


def read_npz(file: BinaryIO, options: Options) -> MDP:
    """Read a model that `write_npz` wrote."""
    arrays = _read_arrays(file)
    _check_sizes(arrays)
    if options.in_float64:  # a cast of the model would keep rows that sum to 1 only in float32
        arrays |= {name: x.astype(float, copy=False) for name, x in arrays.items() if x.dtype.kind == "f"}
    rewards = arrays["rewards"]
    num_states, num_hidden = len(rewards), int(arrays["num_hidden_states"])
    state_labels, action_labels, are_negated = _read_labels(arrays["labels"])
    states, stored_values = labels_or_numbers(state_labels, num_states), arrays.get("terminal_values")
    is_terminal = arrays["terminal"] | options.endings.mask(states)
    rewards = _without_rewards_of(rewards, is_terminal & ~arrays["terminal"], states)
    if options.minimize and not are_negated:
        rewards, stored_values = _as_costs(rewards, stored_values)
    terminal_values = options.endings.worth(states, is_terminal, stored_values)
    is_terminal = np.pad(is_terminal, (0, num_hidden), constant_values=True)

    mdp = from_entries(
        arrays["pairs"],
        arrays["next_states"],
        arrays["probabilities"],
        np.pad(rewards, ((0, num_hidden), (0, 0))),
        arrays["discount"].item() if options.discount is None else options.discount,
        terminal=is_terminal if is_terminal.any() else None,
        normalize=options.normalize,
    )
    if num_hidden:
        mdp = hide_states(mdp, num_states)
    if options.minimize or are_negated:
        note_costs(mdp)
    return mdp.replace(
        state_labels=state_labels, action_labels=action_labels, terminal_values=terminal_values
    )


def _without_rewards_of(rewards: np.ndarray, is_ended: np.ndarray, states: Sequence[str]) -> np.ndarray:
    """The rewards, once the caller has made the states of a mask terminal."""
    is_lost = is_ended[:, None] & pays(rewards)
    if not is_lost.any():
        return rewards
    label = states[int(is_lost.any(axis=1).argmax())]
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


def _damaged(cause: object) -> ValueError:
    return ValueError(f"the .npz file is cut off or damaged: {cause}.")


def _read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    try:
        archive = zipfile.ZipFile(file if file.seekable() else io.BytesIO(file.read()))
    except _READ_ERRORS as error:
        raise _damaged(error) from None
    with archive:
        names = archive.namelist()
        refuse_archive(names)
        if "format_version.npy" not in names:
            raise ValueError(
                f"this archive is damaged, or was not written by jddvi.io.save: it holds {names[:10]} and no "
                "format_version. For arrays of your own, use np.load and MDP.from_dense or MDP.from_sparse."
            )
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_NPZ_BYTES:
            raise ValueError(
                f"its arrays are larger than the limit for .npz, {limits.MAX_NPZ_BYTES:,} bytes."
            )
        if (version := int(_read_array(archive, "format_version"))) not in _FORMATS:
            raise ValueError(
                f"the file has format {version}, but this jddvi reads 1 to {NEWEST_FORMAT}. Upgrade jddvi."
            )
        arrays = {name: _read_array(archive, name) for name in _FORMATS[version]}
    if others := [name for name in names if name.removesuffix(".npy") not in arrays]:
        warn(f"format {version} has no place for {', '.join(map(repr, others[:10]))}, which is ignored.")
    return arrays


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    if f"{name}.npy" not in archive.namelist():
        raise _damaged(f"it has no array {name!r}")
    try:
        # The checksum is tested only at the end of a member, so go there before trusting its header.
        with archive.open(f"{name}.npy") as member:
            while member.read(2**24):
                pass
        with archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
    except _READ_ERRORS as error:
        raise _damaged(f"array {name!r} cannot be read ({error})") from None
    kinds, num_axes = _FORMATS[NEWEST_FORMAT][name]
    if array.dtype.kind not in kinds or array.ndim != num_axes:
        raise _damaged(f"array {name!r} has dtype {array.dtype} and shape {array.shape}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _check_sizes(arrays: dict[str, np.ndarray]) -> None:
    rewards, num_hidden = arrays["rewards"], int(arrays["num_hidden_states"])
    if not len(arrays["pairs"]) == len(arrays["next_states"]) == len(arrays["probabilities"]):
        raise _damaged("'pairs', 'next_states' and 'probabilities' differ in length")
    for name in ("terminal", "terminal_values"):
        if len(arrays.get(name, rewards)) != len(rewards):
            raise _damaged(f"{name!r} and 'rewards' differ in length")
    if num_hidden < 0 or num_hidden * rewards.shape[1] > limits.MAX_PAIRS:
        raise _damaged(f"'num_hidden_states' is {num_hidden}")
    for name, end in (("pairs", rewards.size), ("next_states", len(rewards) + num_hidden)):
        for index in arrays[name][(arrays[name] < 0) | (arrays[name] >= end)][:1]:
            raise _damaged(f"{name!r} holds {index}, outside 0 to {end - 1}")


def _read_labels(encoded: np.ndarray) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None, bool]:
    """The labels of the states and of the actions, and whether the rewards are negated costs."""
    try:
        labels = json.loads(encoded.tobytes())
        states, actions = (
            None if labels[key] is None else tuple(map(str, labels[key])) for key in ("states", "actions")
        )
        return states, actions, labels.get("negated_costs") is True
    except (ValueError, KeyError, TypeError):
        raise _damaged("'labels' is not JSON with the keys 'states' and 'actions'") from None
