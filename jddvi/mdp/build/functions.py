"""From a user's transition function to a checked storage form."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import checks
from jddvi._base.entry import quickly_compiled
from jddvi._base.numerics import is_concrete
from jddvi._base.user_code.tracing import freeze
from jddvi.transitions import Function

MAX_STATES = np.iinfo(np.int32).max
TRACING_NOTE = (
    "MDP.from_function traces fn: the state, the action and the arguments of a jax.tree_util.Partial are JAX "
    "arrays. Write jnp.where for an `if`, index JAX arrays only, and bind sizes with functools.partial."
)


def function_storage(
    fn: Callable[..., object], num_states: int, num_actions: int, cache_bytes: int, normalize: bool
) -> Function:
    """See `MDP.from_function`. Only the shapes are checked here; `check_every_row` does the rest."""
    if not callable(fn):
        raise TypeError(f"fn must be a function of a state and an action, not {type(fn).__name__}")
    num_states = checks.check_count(num_states, "num_states")
    num_actions = checks.check_count(num_actions, "num_actions")
    cache_bytes = checks.check_count(cache_bytes, "cache_bytes", minimum=0)
    if num_states > MAX_STATES:
        raise ValueError(
            f"states are numbered in int32, so num_states is at most {MAX_STATES}, not {num_states}"
        )
    try:
        rule = freeze(fn, np.int32(0), np.int32(0), then=_flat_row, lasting=True)
    except (TypeError, IndexError) as error:
        error.add_note(TRACING_NOTE)
        raise
    _, probs, reward = rule.program.result_types
    dtype = checks.float_type(*(part for part in (probs, reward) if not part.weak_type))
    return Function(
        rule, num_states, num_actions, num_states, probs.size, dtype, cache_bytes, bool(normalize)
    )


def check_every_row(storage: Function) -> None:
    """Run the rule on every row, and raise the error that a stored model would get. Traced rules pass."""
    if not is_concrete(storage):
        return
    state = _first_faulty_state(storage)
    if not is_concrete(state) or state < 0:
        return
    for action in range(storage.num_actions):
        _check_row(storage, int(state), action)
    raise ValueError(
        f"state {state} has no allowed action: let one stay there with reward 0 to end an episode"
    )


def _flat_row(fn: Callable[..., object], state: Array, action: Array) -> tuple[Array, Array, Array]:
    """What `fn` returns, as two arrays (B,) and a reward of shape () or (B,)."""
    result = fn(state, action)
    if not isinstance(result, tuple | list) or len(result) != 3:
        raise ValueError("fn(state, action) must return the three of (next_states, probs, reward)")
    next_states, probs, reward = map(jnp.asarray, result)
    if next_states.shape != probs.shape or not probs.size or reward.shape not in ((), probs.shape):
        raise ValueError(
            "fn must return next_states and probs of one shape (B,), and a reward of shape () or (B,), "
            f"not {next_states.shape}, {probs.shape} and {reward.shape}"
        )
    if not jnp.issubdtype(next_states.dtype, jnp.integer):
        raise ValueError(f"fn must return next_states as integers, not {next_states.dtype}")
    if jnp.iscomplexobj(probs) or jnp.iscomplexobj(reward):
        raise ValueError(f"fn must return real probs and a real reward, not {probs.dtype} and {reward.dtype}")
    return next_states.ravel(), probs.ravel(), reward.ravel() if reward.ndim else reward


@quickly_compiled
def _first_faulty_state(storage: Function) -> Array:
    """The lowest state that breaks a rule, or −1."""

    def faulty_states(sums: Array, rewards: Array, states: Array) -> Array:
        broken = (jnp.isnan(sums) | ~(rewards < jnp.inf)).any(axis=0) | (rewards == -jnp.inf).all(axis=0)
        return jnp.where(broken, states, MAX_STATES)

    lowest = storage.map_rows(faulty_states, jnp.zeros(storage.total_states, storage.dtype), None).min()
    return jnp.where(lowest < MAX_STATES, lowest, -1)


def _check_row(storage: Function, state: int, action: int) -> None:
    first_state = 0 if storage.first_state is None else int(storage.first_state)
    _, checked_probs, reward = storage.row(jnp.int32(state - first_state), jnp.int32(action))
    if reward == -np.inf:
        return
    next_states, probs, _ = map(np.asarray, storage.fn(jnp.int32(state), jnp.int32(action)))
    place = f"state {state}, action {action}"
    if outside := [int(s) for s in next_states if not 0 <= int(s) < storage.total_states]:
        raise ValueError(
            f"{place} has the successor {outside[0]}, but the states are 0 to {storage.total_states - 1}"
        )
    if np.isnan(checked_probs).any():
        raise ValueError(checks.describe_row(place, probs.sum(dtype=np.float64), float(probs.min())))
    if not np.isfinite(reward):
        raise ValueError(f"the reward of {place} is {reward} in {storage.dtype}")
