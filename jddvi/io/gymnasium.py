"""A model from the table `P` of a Gymnasium environment."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jddvi._base.types import Numbers
from jddvi.io.entries import expected_rewards, from_entries
from jddvi.mdp import MDP
from jddvi.mdp.episodes import hide_states


def from_gymnasium(
    env: Any, discount: ArrayLike, *, terminal_values: Numbers | None = None, normalize: bool = False
) -> MDP:
    """Build the model of a toy-text environment, such as `FrozenLake-v1`.

    A transition marked `terminated` pays its reward and ends the episode, whatever its next state does
    later. A `RewardWrapper` is applied to the table's rewards. No other wrapper has any effect, a time
    limit included.

    Args:
        env: An environment, wrapped or not, in which `P[state][action]` is a list of
            `(probability, next_state, reward, terminated)`; or that table itself. An action that a state
            does not list is not allowed there. Keys other than 0, 1, 2, ... become labels.
        discount: γ, in [0, 1).
        terminal_values: A number or (S,). If given, the states in which episodes end become terminal, and are
            worth this. −inf marks a dead end.
        normalize: Rescale probabilities that do not sum to 1, instead of refusing them.
    """
    table, reward_functions = _unwrap(env)
    choices = {state: _as_dict(actions, f"P[{state!r}]") for state, actions in _as_dict(table, "P").items()}
    states, state_labels = _number(choices)
    actions, action_labels = _number(action for listed in choices.values() for action in listed)
    if not actions:
        raise ValueError("The table P is empty.")
    end, num_actions = len(states), len(actions)  # `end` is the hidden state in which episodes end

    entries = []
    for state, listed in choices.items():
        for action, outcomes in listed.items():
            try:
                for prob, next_state, reward, terminated in outcomes:
                    for function in reward_functions:
                        reward = function(reward)
                    successor = end if terminated and terminal_values is None else states[next_state]
                    entries.append(
                        (
                            states[state] * num_actions + actions[action],
                            successor,
                            float(prob),
                            float(reward),
                            bool(terminated),
                        )
                    )
            except KeyError as error:
                raise ValueError(
                    f"P[{state!r}][{action!r}] leads to state {error}, which is not in P."
                ) from None
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"P[{state!r}][{action!r}] must be a list of "
                    f"(probability, next_state, reward, terminated): {error}"
                ) from error
    columns = np.array(entries).reshape(-1, 5).T
    pairs, next_states, probs, rewards = (
        columns[0].astype(int),
        columns[1].astype(int),
        columns[2],
        columns[3],
    )

    shape = (end + 1 if np.any(next_states == end) else end, num_actions)
    allowed = np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape) > 0
    # A state may list nothing if every way into it ends the episode.
    terminal = ~allowed.any(axis=1) & ~np.isin(np.arange(shape[0]), next_states[next_states != end])
    if terminal_values is not None:
        moves = np.stack([pairs // num_actions, next_states, columns[4].astype(int)])
        terminal |= _final_states(moves[:, probs != 0], list(states))
    allowed[terminal] = True
    mdp = from_entries(
        pairs,
        next_states,
        probs,
        expected_rewards(pairs, probs, rewards, allowed.size).reshape(shape),
        discount,
        action_mask=None if allowed.all() else allowed,
        terminal=terminal if terminal.any() else None,
        terminal_values=terminal_values,
        normalize=normalize,
    )
    if shape[0] > end:
        mdp = hide_states(mdp, end)
    return mdp.replace(state_labels=state_labels, action_labels=action_labels)


def _final_states(moves: np.ndarray, keys: Sequence[Any]) -> np.ndarray:
    """The states in which episodes end, as (S,). No episode may pass through one."""
    sources, targets, terminated = moves[0], moves[1], moves[2] != 0
    is_final = np.isin(np.arange(len(keys)), targets[terminated])
    for move in np.flatnonzero(~terminated & is_final[targets] & ~is_final[sources])[:1]:
        raise ValueError(
            f"terminal_values cannot be used: episodes end in state {keys[targets[move]]!r}, but go on when "
            f"they enter it from state {keys[sources[move]]!r}. Add the values to the last rewards instead."
        )
    return is_final


def _unwrap(env: Any) -> tuple[Any, list[Callable[[Any], Any]]]:
    """Return the outermost table, and the reward wrappers around it, innermost first."""
    if isinstance(env, str):
        raise ValueError(f"Expected an environment, not its name: pass gymnasium.make({env!r}).")
    if isinstance(env, Mapping | Sequence):
        return env, []
    reward_functions: list[Callable[[Any], Any]] = []
    # The wrappers of the older Gym forward every attribute, so look at what each one holds itself.
    while "P" not in dir(env) and hasattr(env, "env"):
        kinds = [kind.__name__ for kind in type(env).__mro__]
        if "RewardWrapper" in kinds:
            reward_functions.insert(0, env.reward)
        elif any("Action" in kind or "Reward" in kind for kind in kinds):
            warnings.warn(
                f"The wrapper {kinds[0]} is ignored: the table P does not describe it.", stacklevel=3
            )
        env = env.env
    env = env if hasattr(env, "P") else getattr(env, "unwrapped", env)
    if not hasattr(env, "P"):
        raise ValueError(
            f"{type(env).__name__} has no transition table P, as FrozenLake, CliffWalking and Taxi have. "
            "Write its dynamics for MDP.from_function, or learn from its samples with jddvi.learn."
        )
    if getattr(env, "fickle_passenger", False):
        warnings.warn("fickle_passenger is ignored: the table P does not describe it.", stacklevel=3)
    return env.P, reward_functions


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
