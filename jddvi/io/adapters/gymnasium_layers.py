"""The layers of a Gymnasium environment, and which of them the table `P` does not describe."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, SupportsFloat, TypeGuard

from jddvi._base.warning import warn

# Gymnasium's own classes whose `step` hands on the action, the state, the reward and the end as they are.
_PASS_THROUGH = frozenset(
    {
        "ArrayConversion",
        "AutoResetWrapper",
        "Autoreset",
        "EnvCompatibility",
        "HumanRendering",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "StepAPICompatibility",
        "TimeLimit",
        "Wrapper",
    }
)


class RewardWrapper(Protocol):
    def reward(self, reward: SupportsFloat) -> SupportsFloat: ...


class Environment(NamedTuple):
    """An environment taken apart.

    Attributes:
        table: the outermost `P`.
        layers: the wrappers and the bare environment, outermost first.
        reward_wrappers: those around the table, innermost first.
        is_toy_text: whether the table is that of one of Gymnasium's own environments, or of a subclass.
    """

    table: object
    layers: Sequence[object] = ()
    reward_wrappers: Sequence[RewardWrapper] = ()
    is_toy_text: bool = False


def unwrap(env: object) -> Environment:
    """Find the table, and warn of each layer whose `step` may depart from it."""
    if isinstance(env, str):
        raise ValueError(f"Expected an environment, not its name: pass gymnasium.make({env!r}).")
    if isinstance(env, Mapping | Sequence):
        return Environment(env)
    layers = _layers(env)
    # The wrappers of the older Gym forward every attribute, so look at what each one holds itself.
    depth = next((i for i, layer in enumerate(layers) if "P" in dir(layer)), len(layers) - 1)
    wrappers, owner = layers[:depth], layers[depth]
    if not hasattr(owner, "P"):
        raise ValueError(
            f"{type(owner).__name__} has no transition table P, as FrozenLake, CliffWalking and Taxi have. "
            "Write its dynamics for MDP.from_function, or learn from its samples with jddvi.learn."
        )
    for wrapper in wrappers:
        _check_wrapper(wrapper)
    _check_owner(owner)
    is_toy_text = any(
        _is_gymnasiums(kind) and ".toy_text." in kind.__module__ for kind in type(owner).__mro__
    )
    return Environment(owner.P, layers, list(filter(_has_reward_function, reversed(wrappers))), is_toy_text)


def _layers(env: object) -> list[object]:
    layers: list[object] = []
    while env is not None and not any(env is layer for layer in layers):
        layers.append(env)
        env = env.env if hasattr(env, "env") else getattr(env, "unwrapped", None)
    return layers


def _check_wrapper(wrapper: object) -> None:
    name, steps = type(wrapper).__name__, _steps(wrapper)
    if not steps or steps[0].__name__ == "RewardWrapper":
        return
    if _is_gymnasiums(steps[0]) and steps[0].__name__ == "ObservationWrapper":
        warn(f"The wrapper {name} is ignored: the states of the model are those of the table P.")
    elif _has_reward_function(wrapper):
        warn(f"The step of the wrapper {name} is ignored: only its reward method is applied to the table P.")
    else:
        warn(f"The wrapper {name} is ignored: the table P does not describe what its step may change.")


def _check_owner(owner: object) -> None:
    """A class's own `step` is trusted to follow its table. One that overrides it may not."""
    if len(_steps(owner)) > 1:
        warn(f"The step of {type(owner).__name__} is ignored: the table P may not describe it.")
    if getattr(owner, "fickle_passenger", False):
        warn("fickle_passenger is ignored: the table P does not describe it.")


def _steps(layer: object) -> list[type]:
    """The classes whose `step` may change something, the overriding one first."""
    steps = [
        kind
        for kind in type(layer).__mro__
        if "step" in vars(kind) and not (_is_gymnasiums(kind) and kind.__name__ in _PASS_THROUGH | {"Env"})
    ]
    patch = getattr(layer, "__dict__", {}).get("step")
    return steps if patch is None else [type(patch), *steps]


def _has_reward_function(wrapper: object) -> TypeGuard[RewardWrapper]:
    kinds = type(wrapper).__mro__
    is_defined = "reward" in getattr(wrapper, "__dict__", ()) or any(
        "reward" in vars(kind) and kind.__module__ not in ("gymnasium.core", "gym.core") for kind in kinds
    )
    return is_defined and any(kind.__name__ == "RewardWrapper" for kind in kinds)


def _is_gymnasiums(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("gymnasium", "gym")
