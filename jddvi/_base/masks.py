"""The masks of `np.ma` arrays, which `np.asarray` drops without a word."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jddvi._base.types import EitherArray
from jddvi._base.warning import warn


class Meaning(NamedTuple):
    """What a masked entry of an argument stands for."""

    number: float
    effect: str


FORBIDDEN = Meaning(-np.inf, "an action that could earn one is not allowed")
IMPOSSIBLE = Meaning(0, "they never happen")


def split(value: object) -> tuple[Any, np.ndarray | None]:
    """An array or nested lists without their masks, and the whole mask, or None if nothing is masked."""
    if not any(map(_is_masked, jax.tree.leaves(value))):
        return value, None
    data = jax.tree.map(lambda leaf: leaf.data if _is_masked(leaf) else leaf, value)
    mask = jax.tree.map(lambda leaf: leaf.mask if _is_masked(leaf) else np.zeros(np.shape(leaf), bool), value)
    return data, np.asarray(mask)


def hides_nonzeros(value: object) -> bool:
    """Whether a number other than 0 is masked."""
    data, mask = split(value)
    return mask is not None and bool(np.asarray(data)[mask].any())


def apply(data: EitherArray, mask: np.ndarray, name: str, meaning: Meaning | None) -> EitherArray:
    """`data` with the masked entries as they are meant. The user is told unless that changes nothing."""
    is_traced = not isinstance(data, np.ndarray)
    first = ", ".join(str(int(i)) for i in np.unravel_index(mask.argmax(), mask.shape))
    subject = f"{name} has masked entries, the first at [{first}]" if mask.ndim else f"{name} is masked"
    if meaning is None:
        if mask.all() or (not is_traced and np.isnan(data[mask]).any()):
            raise ValueError(f"{subject}, but needs a number there: give one with np.ma.filled")
        warn(
            f"{subject}. The mask is ignored, and the numbers under it are used. "
            "Choose others with np.ma.filled."
        )
        return data
    if is_traced or np.any(data[mask] != meaning.number):
        warn(
            f"{subject}. They count as {meaning.number}, so {meaning.effect}. "
            "Say what they stand for with np.ma.filled."
        )
    return (jax.numpy if is_traced else np).where(mask, meaning.number, data)


def _is_masked(leaf: object) -> bool:
    # A structured array is no array of numbers, and is refused as that.
    return isinstance(leaf, np.ma.MaskedArray) and not leaf.dtype.names and np.ma.is_masked(leaf)
