"""Whether the rows of a stored model are distributions, and the likely cause where they are not."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jddvi._base import checks
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray
from jddvi._base.underflow import kept_positive
from jddvi._base.warning import warn

# The causes that `normalize` would hide.
TRANSPOSED = "the columns sum to 1 instead, so the matrix seems to be transposed"
MASKED = "masked probabilities count as 0"
REPEATED = "an entry is repeated, and repeated entries add up"

_MASK_THE_ACTION = "mask the action, or mark the state as terminal"

name_pair = "state {}, action {}".format


class Normalised(NamedTuple):
    """Rows along the last axis of an array, concrete or traced: as given, and divided by their sums."""

    given: EitherArray
    sums: Any
    probs: EitherArray

    @classmethod
    def of(cls, given: EitherArray, dtype: np.dtype) -> "Normalised":
        xp = checks.namespace(given)
        given = given.astype(np.float64 if xp is np else dtype, copy=False)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = given.sum(axis=-1)
        usable = (sums > 0) & xp.isfinite(sums)
        kept = _rows_where(usable, given)
        return cls(given, sums, kept_positive(kept / xp.where(usable, sums, 1)[..., None], kept))

    def checked(self, in_use: EitherArray, *arguments: Any) -> tuple[Any, Any]:
        """The rows, with zeros for those that are not valid, and which are. See `check_row_sums`."""
        num_terms = checks.namespace(self.given).count_nonzero(self.given, axis=-1).astype(self.given.dtype)
        valid = check_row_sums(self.sums, self.given.min(axis=-1), num_terms, in_use, *arguments)
        return _rows_where(valid, self.probs), valid


def check_row_sums(
    sums: Any,
    smallest: Any,
    num_terms: EitherArray | int,
    in_use: EitherArray,
    normalize: bool,
    suspect: Callable[[int, int], str],
    place: Callable[[int, int], str] = name_pair,
) -> Any:
    """Which (S, A) rows are distributions, given their sums and least entries. Those `in_use` must be.

    `suspect(state, action)` says why a row does not sum to 1, or is empty if there is no telling.
    """
    is_one = sums_to_one(sums, num_terms)
    valid = (smallest >= 0) & checks.namespace(sums).isfinite(sums) & (sums > 0 if normalize else is_one)

    def describe(s: int, a: int) -> str:
        remedy = suspect(s, a) or ("" if sums[s, a] else _MASK_THE_ACTION)
        return checks.describe_row(place(s, a), sums[s, a], smallest[s, a], remedy)

    checks.refuse(in_use & ~valid, describe)
    if normalize and is_concrete(rescaled := in_use & ~is_one):
        for s, a in np.argwhere(rescaled)[:1]:
            if suspect(s, a) == TRANSPOSED:
                warn(f"The rows of probabilities were rescaled to sum to 1, but {TRANSPOSED}.")
    return valid


def sums_to_one(sums: EitherArray, num_terms: EitherArray | int) -> Any:
    return abs(sums - 1) <= checks.row_tolerance(num_terms)


@contextmanager
def without_action_mask() -> Iterator[None]:
    """For a caller of a constructor that takes no `action_mask`, whose errors must not advise one."""
    try:
        yield
    except ValueError as error:
        if _MASK_THE_ACTION not in str(error):
            raise
        raise ValueError(str(error).replace(_MASK_THE_ACTION, checks.FORBID_THE_ACTION)) from None


def _rows_where(is_kept: EitherArray, rows: EitherArray) -> Any:
    """The rows, with zeros for those that are not kept. A large table is copied only if there are some."""
    if is_concrete(is_kept) and is_kept.all():
        return rows
    return checks.namespace(is_kept, rows).where(is_kept[..., None], rows, 0)
