"""The one interface behind which every solver of the race stands."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Build = Callable[[], Any]
Solve = Callable[[Any, float], Any]  # of the built model and a tolerance


class Form(NamedTuple):
    """One way for a solver to hold a problem, with the settings that it may try on that."""

    prepare: Callable[[], Build]  # imports and lays out the input, untimed; the build is timed
    settings: Mapping[str, Solve]
    read: Callable[[Any], tuple[Any, int | None]]  # a result's values, and its products if it counts them
    uses_jax: bool = False  # then its first call compiles, and its process cannot fork
    remembers: bool = False  # whether a second solve would start from the first one's answer
    least_bytes: Callable[[Any, Any], int] | None = None  # that the model and its result say were read
