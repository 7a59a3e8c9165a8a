"""Sampled transitions, and the checks on those that users log themselves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import checks
from jddvi._base.labelled import defining_axes
from jddvi._base.types import EitherArray


class Transitions(NamedTuple):
    """N steps of experience under one policy, as arrays (N,). A learner's `step` takes one, as scalars.

    Attributes:
        states: where each step began, as integers from 0.
        rewards: the reward of each step.
        next_states: where each step led.
        terminated: optionally, whether the episode ended there. Nothing follows such a step, and its next
            state is not read. An episode that was only cut short, by a time limit, is not terminated.
    """

    states: Any
    rewards: Any
    next_states: Any
    terminated: Any = None


def check_transitions(transitions: object, num_states: int) -> Transitions:
    """The transitions as arrays, or a `ValueError` that names the first faulty one.

    Of traced transitions only the shapes can be checked: `guarded` deals with the rest.
    """
    if not isinstance(transitions, Transitions):
        raise TypeError(
            "transitions must be jddvi.Transitions(states, rewards, next_states), "
            f"not {type(transitions).__name__}"
        )
    given = {
        name: field
        for name, field in transitions._asdict().items()
        if field is not None or name != "terminated"
    }
    defining_axes(**given)
    arrays = {name: checks.as_array(field, name) for name, field in given.items()}
    _check_shapes(arrays)
    states, logged, next_states, terminated = Transitions(**arrays)

    terminated = checks.check_flags(terminated, "terminated", states.shape)
    rewards = checks.cast(logged, checks.float_type(logged))
    checks.refuse(
        ~checks.namespace(rewards).isfinite(rewards),
        lambda k: f"the reward of transition {k} is {logged[k]}, which is not finite in {rewards.dtype}",
    )
    return Transitions(
        _check_states(states, "state", num_states, None),
        rewards,
        _check_states(next_states, "next state", num_states, terminated),
        terminated,
    )


def guarded(transitions: Transitions, num_states: int, dtype: np.dtype) -> Transitions:
    """The same transitions, safe to index with. One that is not valid gets the reward NaN."""
    states, rewards, next_states = (jnp.asarray(field) for field in transitions[:3])
    terminated = jnp.zeros(states.shape, bool)
    if transitions.terminated is not None:
        terminated = jnp.asarray(transitions.terminated, bool)
    states, next_states = _as_index(states, num_states), _as_index(next_states, num_states)
    valid = (states >= 0) & ((next_states >= 0) | terminated) & jnp.isfinite(rewards)
    rewards = jnp.where(valid, rewards.astype(dtype), jnp.nan)
    return Transitions(jnp.maximum(states, 0), rewards, jnp.maximum(next_states, 0), terminated)


def _as_index(states: Array, num_states: int) -> Array:
    """The states in int32, with −1 for any out of range, which a cast alone could wrap into range."""
    if not jnp.issubdtype(states.dtype, jnp.integer):
        raise ValueError(f"states must be integers, not {states.dtype}")
    in_range = (states >= 0) & (states <= min(num_states - 1, np.iinfo(states.dtype).max))
    return jnp.where(in_range, states.astype(jnp.int32), -1)


def _check_shapes(arrays: dict[str, EitherArray]) -> None:
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    if any(array.ndim != 1 for array in arrays.values()):
        raise ValueError(f"transitions must be arrays of shape (N,), not {shapes}: use vmap for several runs")
    if len({len(array) for array in arrays.values()}) > 1:
        raise ValueError(f"transitions must be arrays of the same length, not {shapes}")


def _check_states(states: EitherArray, name: str, num_states: int, unread: EitherArray | None) -> Any:
    if not len(states):
        return states.astype(np.int32)
    if not jnp.issubdtype(states.dtype, jnp.integer):
        raise ValueError(f"each {name} must be an integer, not {states.dtype}")
    if not isinstance(states, np.ndarray):
        return states
    outside = (states < 0) | (states >= num_states)
    checks.refuse(
        outside if unread is None else outside & ~unread,
        lambda k: f"transition {k} has the {name} {states[k]}, but the states are 0 to {num_states - 1}",
    )
    return np.where(outside, -1, states.astype(np.int32))
