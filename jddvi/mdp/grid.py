"""States that are points of a grid."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jddvi._base import checks
from jddvi._base.types import EitherArray, Numbers
from jddvi.mdp.build.functions import MAX_STATES


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Grid:
    """Converts between the number of a state and its coordinates, in NumPy's order: the last runs fastest.

    So `solution.values.reshape(grid.shape)` is indexed by coordinates. Nothing is clamped or wrapped. Off
    the grid, concrete input raises a `ValueError`, and traced input gives −1, which `MDP.from_function`
    refuses as a next state.

    Attributes:
        shape: how many values each coordinate takes, from 0 on.

    Raises:
        ValueError: if a size is not a positive integer, or the states are too many to number in int32.

    Example:
        >>> grid = jddvi.Grid((3, 4))
        >>> print(grid.to_state(2, 1), *grid.to_coordinates(9))
        9 2 1
    """

    shape: tuple[int, ...]

    def __init__(self, shape: Iterable[int]) -> None:
        if not isinstance(shape, Iterable) or not (sizes := tuple(shape)):
            raise ValueError(f"shape must give the size of each coordinate, such as (10, 20), not {shape!r}")
        object.__setattr__(self, "shape", tuple(checks.check_count(size, "each size") for size in sizes))
        if self.num_states > MAX_STATES:
            raise ValueError(f"the grid has {self.num_states} states, but int32 numbers at most {MAX_STATES}")

    @property
    def num_states(self) -> int:
        """The product of the sizes."""
        return math.prod(self.shape)

    def to_state(self, *coordinates: Numbers) -> Any:
        """The int32 number of the state at these coordinates, which broadcast against each other."""
        if len(coordinates) != len(self.shape):
            raise ValueError(
                f"to_state takes {len(self.shape)} coordinates as separate arguments, not {len(coordinates)}"
            )
        xp = checks.namespace(coordinates)
        parts = [_as_index(x, f"coordinate {i}", self.shape[i]) for i, x in enumerate(coordinates)]
        state, inside = np.int32(0), np.True_
        for size, coordinate in zip(self.shape, xp.broadcast_arrays(*parts), strict=True):
            state, inside = state * size + coordinate, inside & (coordinate >= 0)
        return xp.where(inside, state, -1)[()]

    def to_coordinates(self, state: Numbers) -> tuple[Any, ...]:
        """The int32 coordinates of a state, or of an array of states."""
        state = _as_index(state, "state", self.num_states)
        xp = checks.namespace(state)
        strides = [math.prod(self.shape[i + 1 :]) for i in range(len(self.shape))]
        unsigned = state.astype(np.uint32)  # whose division needs no care for signs
        return tuple(
            xp.where(state >= 0, (unsigned // stride % size).astype(np.int32), -1)[()]
            for stride, size in zip(strides, self.shape, strict=True)
        )


def _as_index(value: Numbers, name: str, size: int) -> EitherArray:
    """`value` in int32, with −1 where it is traced and not in [0, size)."""
    value = checks.as_array(value, name)
    if value.dtype.kind not in "iub":
        raise ValueError(f"{name} must hold integers, not {value.dtype}")
    value = value.astype(np.int32) if value.dtype.itemsize < 4 else value
    outside = (value < 0) | (value >= size)
    checks.refuse(outside, lambda *i: f"{name} is {value[i]}, but must be 0 to {size - 1}")
    return checks.namespace(value).where(outside, -1, value.astype(np.int32))
