"""How to run any method, also one of a user's that has nothing but `init`, `step` and `state.values`."""

import copy
import numbers
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base.pytree import PyTree, static
from jddvi.bellman import Backup, Operator
from jddvi.methods.base import Traits


def latest_backup(operator: Operator, state: Any) -> tuple[Backup, int]:
    """The state's own backup, or else a new one of its values; and the products that this took."""
    own = getattr(state, "backup", None)
    return (own, 0) if isinstance(own, Backup) else (operator.backup(state.values), operator.cost)


def products_used(operator: Operator, state: Any, num_steps: Array) -> Array:
    """The state's own count, or else one backup for each step."""
    return jnp.asarray(getattr(state, "num_matvecs", num_steps * operator.cost), jnp.int32)


def traits_of(method: Any) -> Traits:
    """What a method declares. A subclass may step differently, so it inherits the needs but no promise."""
    method = unwrapped(method)
    traits = getattr(method, "_traits", None)
    if not isinstance(traits, Traits):
        return Traits()
    return traits if "_traits" in vars(type(method)) else Traits(traits.takes_detours, traits.has_inner_loop)


def as_pytree(method: Any) -> Any:
    """The method as an argument for `jit`: its numbers are leaves, and all else is static."""
    if isinstance(method, type):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with the parentheses")
    if not (callable(getattr(method, "init", None)) and callable(getattr(method, "step", None))):
        raise TypeError(f"method must have init and step, as jddvi.VI() has, but is {method!r}")
    leaves, structure = jax.tree.flatten(method)
    is_number = [isinstance(leaf, Array | np.ndarray | np.generic | numbers.Number) for leaf in leaves]
    classes = _classes(structure)
    if isinstance(method, _Split) or (all(is_number) and all(issubclass(cls, PyTree) for cls in classes)):
        return method
    kinds = list(zip(leaves, is_number, strict=True))
    return _Split(
        [leaf if number else None for leaf, number in kinds],
        tuple(None if number else Snapshot(leaf) for leaf, number in kinds),
        structure,
        classes,
    )


def unwrapped(method: Any) -> Any:
    """The method that `as_pytree` was given."""
    return method.whole() if isinstance(method, _Split) else method


class Snapshot:
    """An object as it is now, equal to another that has the same type and attributes.

    So `jit` compiles once for equal objects, and again for one that was changed.
    """

    def __init__(self, value: Any) -> None:
        self.value, self._key = copy.copy(value), _fingerprint(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key


def _classes(structure: Any) -> tuple[type, ...]:
    node = structure.node_data()
    return (
        () if node is None else (node[0], *(cls for child in structure.children() for cls in _classes(child)))
    )


def _fingerprint(value: Any) -> Hashable:
    attributes = getattr(value, "__dict__", None)
    key: Any = value if callable(value) or attributes is None else (type(value), *attributes.items())
    try:
        hash(key)
    except TypeError:
        return object()  # nothing to compare by, so equal to no other
    return key


class _Split(PyTree):
    numbers: list[Any]
    others: tuple[Snapshot | None, ...] = static()
    structure: Any = static()
    classes: tuple[type, ...] = static()  # which structures may not tell apart: see `PyTree`

    def init(self, operator: Operator, values: Array) -> Any:
        return self.whole().init(operator, values)

    def step(self, operator: Operator, state: Any) -> Any:
        return self.whole().step(operator, state)

    def whole(self) -> Any:
        pairs = zip(self.numbers, self.others, strict=True)
        return self.structure.unflatten([number if other is None else other.value for number, other in pairs])
