"""Entries that a SciPy matrix lists more than once, and that every conversion adds up."""

import numpy as np
import scipy.sparse as sp

from jddvi._base.warning import warn


def first_repeat(keys: np.ndarray) -> int | None:
    """The index of an integer that occurs again later, or None if all differ."""
    if (keys[1:] > keys[:-1]).all():
        return None
    order = np.argsort(keys, kind="stable")
    repeated = order[:-1][np.diff(keys[order]) == 0]
    return int(repeated.min()) if repeated.size else None


def warn_of_repeats(matrix: sp.sparray, name: str) -> None:
    """For numbers of which the sum may not be what is meant, unlike probabilities."""
    entries = sp.coo_array(matrix)
    index = first_repeat(np.ravel_multi_index(entries.coords, entries.shape))
    if index is not None:
        place = ", ".join(str(axis[index]) for axis in entries.coords)
        warn(
            f"{name} has repeated entries, the first at [{place}], and they are added up. If they belong to "
            "different outcomes, give their mean instead. If the sum is meant, call sum_duplicates() first."
        )
