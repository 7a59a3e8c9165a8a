"""A model from the table `P` of a Gymnasium environment."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jddvi._base import checks
from jddvi._base.labelled import Axis, check_order
from jddvi._base.types import Numbers
from jddvi.io.adapters.gymnasium_layers import unwrap
from jddvi.io.adapters.gymnasium_rewards import Step, wrapped_rewards
from jddvi.io.common.entries import discount_field, expected_rewards, from_entries
from jddvi.mdp import MDP
from jddvi.mdp.build.row_sums import check_row_sums
from jddvi.mdp.stored import hide_states


def from_gymnasium(
    env: Any, discount: Numbers, *, terminal_values: Numbers | None = None, normalize: bool = False
) -> MDP:
    """Build the model of a toy-text environment, such as `FrozenLake-v1`.

    A transition marked `terminated` pays its reward and ends the episode, whatever its next state does
    later. A `RewardWrapper` is applied to the table's rewards. No other wrapper has any effect, a time
    limit included. A wrapper or a subclass whose `step` may depart from the table gets a warning.

    Args:
        env: An environment, wrapped or not, in which `P[state][action]` is a list of
            `(probability, next_state, reward, terminated)`; or that table itself. An action that a state
            does not list is not allowed there. Keys other than 0, 1, 2, ... become labels.
        discount: γ, in [0, 1]: a number, (S,) or (S, A).
        terminal_values: A number or (S,). If given, the states in which episodes end become terminal, and are
            worth this. −inf marks a dead end.
        normalize: Rescale probabilities that do not sum to 1, instead of refusing them.

    Returns:
        A model with exactly the environment's states and actions.

    Raises:
        ValueError: The environment has no table `P`, or the table is not a valid model. The message names
            the state and the action.

    Example:
        >>> import gymnasium
        >>> mdp = jddvi.io.from_gymnasium(gymnasium.make("FrozenLake-v1"), discount=0.99)
        >>> mdp.num_states, mdp.num_actions
        (16, 4)
    """
    unwrapped = unwrap(env)
    table = _as_dict(unwrapped.table, "P")
    choices = {state: _as_dict(actions, f"P[{state!r}]") for state, actions in table.items()}
    states, state_labels = _number(choices)
    actions, action_labels = _number(action for listed in choices.values() for action in listed)
    named = [] if state_labels is None else [Axis("the states of P", np.array(state_labels, object))]
    check_order(named, discount=discount, terminal_values=terminal_values)
    if not actions:
        raise ValueError("The table P is empty.")
    end, num_actions = len(states), len(actions)  # `end` is the hidden state in which episodes end

    entries, steps = [], []
    for state, listed in choices.items():
        for action, outcomes in listed.items():
            pair = states[state] * num_actions + actions[action]
            try:
                for prob, next_state, reward, terminated in outcomes:
                    if terminated not in (True, False, None):  # such as a reward in its place, or "False"
                        raise ValueError(f"terminated is {terminated!r}")
                    successor = end if terminated and terminal_values is None else states[next_state]
                    entries.append((pair, successor, float(prob), bool(terminated)))
                    paid = reward if unwrapped.reward_wrappers else float(reward)
                    steps.append(Step(action, next_state, paid))
            except KeyError as error:
                raise ValueError(
                    f"P[{state!r}][{action!r}] leads to state {error}, which is not in P."
                ) from None
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"P[{state!r}][{action!r}] must be a list of "
                    f"(probability, next_state, reward, terminated): {error}"
                ) from error
    columns = np.array(entries).reshape(-1, 4).T
    (pairs, next_states, ends_episode), probs = columns[[0, 1, 3]].astype(int), columns[2]
    rewards = np.array([float(reward) for reward in wrapped_rewards(unwrapped, steps)])

    shape = (end + 1 if np.any(next_states == end) else end, num_actions)
    allowed = np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape) > 0
    # A state may list nothing if every way into it ends the episode.
    terminal = ~allowed.any(axis=1) & ~np.isin(np.arange(shape[0]), next_states[next_states != end])
    if terminal_values is not None:
        moves = np.stack([pairs // num_actions, next_states, ends_episode])
        terminal |= _final_states(moves[:, probs != 0], list(states))
        if not terminal.any():
            raise ValueError("terminal_values cannot be used: no transition of P ends an episode.")
    allowed[terminal] = True
    # The reward of a terminal state is not paid. Its rows are there only because every state has some.
    rewards = expected_rewards(pairs, probs, rewards, allowed.size).reshape(shape)
    rewards = np.where(terminal[:, None], np.where(rewards == -np.inf, rewards, 0), rewards)
    _check_rows(
        pairs, probs, allowed & (rewards != -np.inf), terminal, normalize, list(states), list(actions)
    )
    mdp = from_entries(
        pairs,
        next_states,
        probs,
        rewards,
        0,
        action_mask=None if allowed.all() else allowed,
        terminal=terminal if terminal.any() else None,
        terminal_values=terminal_values,
        normalize=normalize,
    )
    if shape[0] > end:
        mdp = hide_states(mdp, end)
    labels = {"state_labels": state_labels, "action_labels": action_labels}
    return mdp.replace(**discount_field(discount, end, num_actions), **labels)


def _final_states(moves: np.ndarray, keys: Sequence[Hashable]) -> np.ndarray:
    """The states in which episodes end, as (S,). No episode may pass through one."""
    sources, targets, terminated = moves[0], moves[1], moves[2] != 0
    is_final = np.isin(np.arange(len(keys)), targets[terminated])
    for move in np.flatnonzero(~terminated & is_final[targets] & ~is_final[sources])[:1]:
        raise ValueError(
            f"terminal_values cannot be used: episodes end in state {keys[targets[move]]!r}, but go on when "
            f"they enter it from state {keys[sources[move]]!r}. Add the values to the last rewards instead."
        )
    return is_final


def _check_rows(
    pairs: np.ndarray,
    probs: np.ndarray,
    allowed: np.ndarray,
    terminal: np.ndarray,
    normalize: bool,
    states: Sequence[Hashable],
    actions: Sequence[Hashable],
) -> None:
    """Name a fault by the table's own keys, and with a remedy that a table has."""
    checks.refuse(
        ~allowed.any(axis=1) & ~terminal,
        lambda s: (
            f"state {states[s]!r} has no allowed action: list one, or mark the steps into it as terminated"
        ),
    )
    sums, counts = (
        np.bincount(pairs, weights, allowed.size).reshape(allowed.shape) for weights in (probs, None)
    )
    smallest = np.zeros(allowed.shape)
    np.fmin.at(smallest.ravel(), pairs, probs)
    check_row_sums(
        sums,
        smallest,
        counts,
        allowed & ~terminal[:, None],
        normalize,
        suspect=lambda s, a: "" if sums[s, a] else "leave out an action that is not allowed",
        place=lambda s, a: f"state {states[s]!r}, action {actions[a]!r}",
    )


def _as_dict(table: Any, name: str) -> Mapping[Any, Any]:
    if isinstance(table, Mapping):
        return table
    if isinstance(table, Iterable):
        return dict(enumerate(table))
    raise ValueError(f"{name} must be a dict or a list, not {type(table).__name__}.")


def _number(keys: Iterable[Any]) -> tuple[dict[Any, int], tuple[str, ...] | None]:
    """Number the keys. They need labels unless they are those numbers already."""
    distinct = list(dict.fromkeys(keys))
    if all(isinstance(key, int | np.integer) for key in distinct):
        distinct.sort()
    labels = None if distinct == list(range(len(distinct))) else tuple(map(str, distinct))
    return {key: number for number, key in enumerate(distinct)}, labels
