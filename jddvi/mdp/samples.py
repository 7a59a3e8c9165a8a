"""Sampled transitions, with or without their actions, and the checks on those that users log themselves."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import checks
from jddvi._base.labelled import defining_axes
from jddvi._base.types import EitherArray


class Transitions(NamedTuple):
    """N steps of experience under one policy, as arrays (N,). A learner's `step` also takes one, as scalars.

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


class Experience(NamedTuple):
    """`Transitions` with the action of each step. They may come from any policies, and in any order.

    Attributes:
        states: where each step began, as integers (N,) from 0.
        actions: the action of each step, as integers from 0.
        rewards: the reward of each step.
        next_states: where each step led.
        terminated: optionally, whether the episode ended there, as in `Transitions`.
    """

    states: Any
    actions: Any
    rewards: Any
    next_states: Any
    terminated: Any = None


Samples = Transitions | Experience
AnySamples = TypeVar("AnySamples", bound=Samples)


def without_actions(samples: Samples) -> Transitions:
    return Transitions(samples.states, samples.rewards, samples.next_states, samples.terminated)


def as_arrays(samples: AnySamples, name: str, *, needs_actions: bool, may_be_one: bool = False) -> AnySamples:
    """The samples as arrays (N,), or as scalars if they `may_be_one`. No field is None."""
    if not isinstance(samples, Experience if needs_actions else Samples):
        forms = "" if needs_actions else "jddvi.Transitions(states, rewards, next_states) or "
        raise TypeError(
            f"{name} must be {forms}jddvi.Experience(states, actions, rewards, next_states), "
            f"not {type(samples).__name__}"
        )
    given = {
        key: field for key, field in samples._asdict().items() if field is not None or key != "terminated"
    }
    defining_axes(**given)
    arrays = {key: checks.as_array(field, key) for key, field in given.items()}
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) > 1 or arrays["states"].ndim not in (1, 0 if may_be_one else 1):
        found = ", ".join(f"{key} {array.shape}" for key, array in arrays.items())
        if all(len(shape) == 1 for shape in shapes):
            raise ValueError(f"{name} must be arrays of the same length, not {found}")
        allowed = f"{'scalars, or ' if may_be_one else ''}arrays of shape (N,)"
        raise ValueError(f"{name} must be {allowed}, not {found}: use vmap for several runs")
    (shape,) = shapes
    ended = checks.check_flags(arrays.pop("terminated", np.zeros(shape, bool)), "terminated", shape)
    return type(samples)(**arrays, terminated=ended)


def check_entries(
    samples: Samples, shape: tuple[int, ...], dtype: np.dtype, is_read: EitherArray | np.bool_ = np.True_
) -> Any:
    """The result of `as_arrays` with int32 indices, or a `ValueError` that names the first faulty sample.

    `shape` is (S, A) for `Experience`, or (S,) for `Transitions`. Of traced samples, an index out of range
    becomes −1, and `guarded` deals with the rest.
    """
    rewards = checks.cast(samples.rewards, dtype)
    checks.refuse(
        ~checks.namespace(rewards).isfinite(rewards) & is_read,
        lambda *k: f"the reward of {_name(k)} is {samples.rewards[k]}, which is not finite in {dtype}",
    )
    checked = Transitions(
        _check_indices(samples.states, "state", shape[0], is_read),
        rewards,
        _check_indices(samples.next_states, "next state", shape[0], is_read & ~samples.terminated),
        samples.terminated,
    )
    if len(shape) == 1:
        return checked
    actions = _check_indices(samples._asdict()["actions"], "action", shape[1], is_read)
    return Experience(actions=actions, **checked._asdict())


def guarded(samples: AnySamples) -> AnySamples:
    """The result of `check_entries`, safe to index with. A sample that is not valid gets the reward NaN."""
    fields = samples._asdict()
    indices = {key: fields[key] for key in ("states", "actions", "next_states") if key in fields}
    valid = jnp.isfinite(samples.rewards) & (samples.states >= 0) & (fields.get("actions", 0) >= 0)
    valid &= (samples.next_states >= 0) | samples.terminated
    safe: dict[str, Array] = {key: jnp.maximum(index, 0) for key, index in indices.items()}
    return type(samples)(**fields | safe | {"rewards": jnp.where(valid, samples.rewards, jnp.nan)})


def _check_indices(indices: EitherArray, kind: str, end: int, is_read: EitherArray | np.bool_) -> EitherArray:
    """In int32, with −1 for any out of range, which a cast alone could wrap into range."""
    if not indices.size:
        return indices.astype(np.int32)
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError(f"each {kind} must be an integer, not {indices.dtype}")
    outside = (indices < 0) | (indices > min(end - 1, np.iinfo(indices.dtype).max))
    checks.refuse(
        outside & is_read,
        lambda *k: f"{_name(k)} has the {kind} {indices[k]}, but the {kind.split()[-1]}s are 0 to {end - 1}",
    )
    return checks.namespace(indices).where(outside, np.int32(-1), indices.astype(np.int32))


def _name(index: tuple[int, ...]) -> str:
    return f"transition {index[0]}" if index else "the transition"
