"""From afterstates and shocks, concrete or traced, to the parts of a model."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jddvi._base import checks
from jddvi._base.checks import as_array, as_probabilities, as_rewards, namespace
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray, Numbers
from jddvi._base.underflow import cast_probabilities
from jddvi.mdp.build import row_sums
from jddvi.mdp.build.layouts import store_matrix
from jddvi.mdp.build.parts import Options, Table, check_pairs, state_action_rewards
from jddvi.mdp.build.rows import MIN_ENTRIES, NO_ROW, Rows, as_matrix, checked_rows
from jddvi.transitions import Composed, Dense, Picks, Shocks, Storage


def afterstate_table(afterstates: Numbers, outcomes: Any, rewards: Numbers, options: Options) -> Table:
    """See `MDP.from_afterstates`."""
    picks, matrix = _as_indices(afterstates, "afterstates"), as_matrix(outcomes, "outcomes")
    shapes = picks.shape + matrix.shape
    if (picks.ndim, matrix.ndim) != (2, 2) or shapes[0] != shapes[-1] or 0 in shapes:
        raise ValueError(
            f"afterstates must be (S, A) and outcomes (K, S), not {picks.shape} and {matrix.shape}"
        )
    rewards, num_rows = as_rewards(rewards), matrix.shape[0]
    dtype = checks.float_type(outcomes if sp.issparse(outcomes) else matrix, rewards)
    rewards = state_action_rewards(rewards, *picks.shape)
    rewards, mask, terminal, in_use = check_pairs(rewards, options.action_mask, options.terminal, dtype)
    picks = _in_range(picks, num_rows, in_use, "afterstate")

    is_needed = np.zeros(num_rows + 1, bool)  # if that cannot be told now, a solve finds a faulty row
    if is_concrete(picks, in_use):
        is_needed[picks[in_use]] = True
    # One more row, which is empty, stands for an afterstate that is out of range.
    if sp.issparse(matrix):
        place = "afterstate {}".format
        rows = checked_rows(matrix, is_needed[:-1, None], dtype, options, lambda *_: "", place)
        padded = Rows(rows.matrix, np.append(rows.picks, NO_ROW)).expanded()
        inner = store_matrix(padded, 1, options.detect_structure)
    else:
        probs = _normalised(matrix, is_needed[:-1], dtype, options.normalize, "afterstate {}")
        inner = Dense(namespace(probs).pad(probs, ((0, 1), (0, 0)))[:, None])
    storage = _composed(picks, len(picks), inner, terminal)
    if options.detect_structure and terminal is None and is_concrete(picks) and picks.size >= MIN_ENTRIES:
        storage = storage.replace(head=Picks.of(picks, np.int32(num_rows)))
    return Table(storage, rewards, mask, terminal)


def shock_table(choices: Numbers, chain: Numbers, rewards: Numbers, options: Options) -> Table:
    """See `MDP.from_shocks`."""
    choices, chain = _as_indices(choices, "choices"), as_probabilities(chain, "chain")
    rewards = as_rewards(rewards)
    if rewards.ndim != 3 or chain.shape != (rewards.shape[1],) * 2 or not rewards.size:
        raise ValueError(f"rewards must be (X, Z, A) and chain (Z, Z), not {rewards.shape} and {chain.shape}")
    num_levels, num_shocks, num_actions = shape = rewards.shape
    sizes = (1,) * (3 - choices.ndim) + choices.shape
    if len(sizes) != 3 or any(size not in (1, full) for size, full in zip(sizes, shape, strict=True)):
        raise ValueError(
            f"choices of shape {choices.shape} do not broadcast to the rewards' (X, Z, A) = {shape}"
        )
    num_states, dtype = num_levels * num_shocks, checks.float_type(chain, rewards)
    mask, terminal = by_state(options.action_mask, shape), by_state(options.terminal, shape[:2])
    rewards, mask, terminal, in_use = check_pairs(rewards.reshape(num_states, -1), mask, terminal, dtype)

    # Choices that are the same at every level are kept once for each shock.
    xp, period = namespace(choices), sizes[0] * num_shocks
    choices = xp.broadcast_to(choices, (sizes[0], num_shocks, num_actions)).reshape(period, -1)
    levels = _in_range(choices, num_levels, in_use, "choice")
    shocks = np.tile(np.arange(num_shocks, dtype=np.int32), sizes[0])[:, None]
    picks = xp.minimum(levels * num_shocks + shocks, num_states)
    probs = _normalised(chain, np.ones(num_shocks, bool), dtype, options.normalize, "shock {}")
    return Table(_composed(picks, num_states, Shocks(probs, num_states), terminal), rewards, mask, terminal)


def by_state(option: Any, shape: tuple[int, ...]) -> Any:
    """An option of this shape (X, Z, ...), with one axis of states in the place of the first two."""
    if np.shape(option) != shape:
        return option
    return (option if hasattr(option, "reshape") else np.asarray(option)).reshape(-1, *shape[2:])


def _as_indices(given: Numbers, name: str) -> EitherArray:
    indices = as_array(given, name)
    if not np.issubdtype(indices.dtype, np.integer):
        raise ValueError(f"{name} must hold integers, not {indices.dtype}")
    return indices


def _in_range(indices: EitherArray, end: int, in_use: EitherArray, kind: str) -> EitherArray:
    """Indices for the pairs of one period of states, as int32 and with `end` for those out of range."""
    outside = (indices < 0) | (indices > min(end - 1, np.iinfo(indices.dtype).max))
    if is_concrete(outside, in_use) and outside.any():
        checks.refuse(
            np.tile(outside, (len(in_use) // len(outside), 1)) & in_use,
            lambda s, a: (
                f"{row_sums.name_pair(s, a)} has the {kind} {indices[s % len(indices), a]}, "
                f"but the {kind}s are 0 to {end - 1}"
            ),
        )
    return namespace(indices).where(outside, np.int32(end), indices.astype(np.int32))


def _normalised(
    probs: EitherArray, is_needed: np.ndarray, dtype: np.dtype, normalize: bool, place: str
) -> Any:
    """Check dense rows. One that is not valid becomes zeros, which no solve accepts for an allowed action."""
    rows = row_sums.Normalised.of(probs[:, None], dtype)

    def suspect(*_: int) -> str:
        is_transposed = is_concrete(probs) and row_sums.sums_to_one(probs.sum(axis=0), len(probs)).all()
        return row_sums.TRANSPOSED if is_transposed else ""

    return cast_probabilities(
        rows.checked(is_needed[:, None], normalize, suspect, place.format)[0][:, 0], dtype
    )


def _composed(picks: Any, num_states: int, inner: Storage, terminal: EitherArray | None) -> Composed:
    if terminal is not None:
        xp = namespace(picks, terminal)
        stays = inner.num_states + np.arange(num_states, dtype=np.int32)[:, None]
        picks = xp.where(terminal[:, None], stays, xp.tile(picks, (num_states // len(picks), 1)))
    return Composed(Picks(picks, num_states), inner, has_stays=terminal is not None)
