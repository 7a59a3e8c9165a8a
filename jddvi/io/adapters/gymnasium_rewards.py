"""A Gymnasium `RewardWrapper`, applied to the rewards of a table.

Its `reward` is handed only a number, but may look at anything: at the environment, also through a closure,
or at what it kept from earlier steps. So it runs while the layers hold stand-ins for their attributes. That
shows what it depends on, and leaves the user's objects as they were.
"""

import copy
import io
import pickle
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any, NamedTuple, NoReturn, SupportsFloat

import numpy as np

from jddvi._base.warning import warn
from jddvi.io.adapters.gymnasium_layers import Environment, RewardWrapper

# What a layer holds that no step changes.
_FIXED = {"env", "P", "action_space", "observation_space", "_action_space", "_observation_space", "spec"}


class Step(NamedTuple):
    """What is known of an outcome when its reward is paid."""

    action: Hashable
    next_state: Hashable
    reward: SupportsFloat


class _Unknown:
    """Stands for an attribute whose value after a step is not known. Any use of it raises."""

    def _refuse(self, *_: object) -> NoReturn:
        raise LookupError("hidden")

    __bool__ = __eq__ = __hash__ = __str__ = _refuse


def wrapped_rewards(env: Environment, steps: Sequence[Step]) -> list[SupportsFloat]:
    """The reward of each step, once it has passed every reward wrapper."""
    for wrapper in env.reward_wrappers:
        rewards = _apply(wrapper, env, steps)
        steps = [step._replace(reward=reward) for step, reward in zip(steps, rewards, strict=True)]
    return [step.reward for step in steps]


def _apply(wrapper: RewardWrapper, env: Environment, steps: Sequence[Step]) -> list[SupportsFloat]:
    name = type(wrapper).__name__
    try:
        rewards, is_repeatable = _replay(wrapper, env, steps, hiding=True)
        fault = "" if is_repeatable else "keeps state of its own, or is random"
    except Exception:  # it may have used a hidden attribute
        try:
            rewards, _ = _replay(wrapper, env, steps, hiding=False)
        except Exception as error:
            raise ValueError(f"The wrapper {name} cannot be applied to the table P: {error!r}") from error
        fault = "reads attributes of the environment that a step may change"
    if fault:
        warn(
            f"The wrapper {name} {fault}, so the rewards of the model may not be those that it pays. "
            "Write them into a copy of the table P, and pass that instead."
        )
    return rewards


def _replay(
    wrapper: RewardWrapper, env: Environment, steps: Sequence[Step], hiding: bool
) -> tuple[list[SupportsFloat], bool]:
    """The wrapper's rewards, and whether they depend on nothing but the step."""
    owner: Any = next((layer for layer in env.layers if env.is_toy_text and "P" in _attributes(layer)), None)

    def pay(step: Step) -> SupportsFloat:
        if owner is not None:  # all that the step of a toy-text environment changes
            owner.s, owner.lastaction = step.next_state, step.action
        return wrapper.reward(step.reward)

    def stand_in(layer: object) -> dict[str, object]:
        if layer is wrapper or layer is owner or not hiding:
            return {name: _copied(name, value, env) for name, value in _attributes(layer).items()}
        return {name: value if name in _FIXED else _Unknown() for name, value in _attributes(layer).items()}

    with _standing_in(env.layers, list(map(stand_in, env.layers))):
        before = _snapshot(env, owner)
        rewards = [pay(step) for step in steps[:1]]
        # Look at once too, since a wrapper that keeps the last state may end as it began.
        is_unchanged = _snapshot(env, owner) == before
        rewards += [pay(step) for step in steps[1:]]
        is_unchanged &= _snapshot(env, owner) == before
        # A closure keeps its state out of sight, but then the order of the steps tends to show.
        again = [pay(step) for step in reversed(steps)][::-1] if is_unchanged else rewards
    first, second = np.array([rewards, again], float)
    return rewards, is_unchanged and np.array_equal(first, second, equal_nan=True)


@contextmanager
def _standing_in(layers: Sequence[object], stand_ins: Sequence[dict[str, object]]) -> Iterator[None]:
    def install(contents: Sequence[dict[str, object]]) -> None:
        for attributes, content in zip(map(_attributes, layers), contents, strict=True):
            attributes.clear()
            attributes.update(content)

    originals = [dict(_attributes(layer)) for layer in layers]
    try:
        install(stand_ins)
        yield
    finally:
        install(originals)


def _attributes(layer: object) -> dict[str, object]:
    return getattr(layer, "__dict__", {})


def _copied(name: str, value: object, env: Environment) -> object:
    """A copy that still refers to the same layers, or the value itself if it cannot be copied."""
    try:
        return value if name in _FIXED else copy.deepcopy(value, {id(layer): layer for layer in env.layers})
    except Exception:
        return value


def _snapshot(env: Environment, owner: object) -> list[tuple[str, bytes | None]]:
    """What the layers hold, but for the step being replayed, in a form that can be compared."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            is_opaque = isinstance(value, type | FunctionType) or any(value is layer for layer in env.layers)
            return id(value) if is_opaque else None

    def frozen(value: object) -> bytes | None:
        try:
            Pickler(stream := io.BytesIO()).dump(value)
        except Exception:  # such as a window or an open file
            return None
        return stream.getvalue()

    return [
        (name, frozen(value))
        for layer in env.layers
        for name, value in _attributes(layer).items()
        if name not in _FIXED and not (layer is owner and name in ("s", "lastaction"))
    ]
