"""The labels of data frames and Series, which `np.asarray` drops without a word.

Arrays are read by position. So labels that contradict each other are refused, and the user is told of those
that nothing confirms.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jddvi._base.warning import warn


class Axis(NamedTuple):
    """The labels along one axis, and what messages call them."""

    name: str
    labels: np.ndarray
    is_rows: bool = False


def is_labelled(value: object) -> bool:
    return any(True for _ in _axes(value, ""))


def defining_axes(**arguments: object) -> list[Axis]:
    """The labelled axes of the arguments that set the order, once they are found to agree."""
    axes: list[Axis] = []
    for name, value in arguments.items():
        for axis in _axes(value, name):
            if _is_among(axis, axes):
                continue
            for other in (x for x in axes if len(x.labels) == len(axis.labels)):
                agrees = axis.labels.astype(object) == other.labels.astype(object)
                if agrees.any():
                    ours, theirs = (str(x.labels[agrees.argmin()]) for x in (axis, other))
                    warn(
                        f"{axis.name} have the label {ours!r} where {other.name} have {theirs!r}. They are "
                        "read in the order in which they stand."
                    )
            axes.append(axis)
    return axes


def check_order(known: Sequence[Axis], **arguments: object) -> list[Axis]:
    """Check the labels of further arguments against the known axes, and return all of them."""
    axes = list(known)
    for name, value in arguments.items():
        for axis in _axes(value, name):
            if _is_among(axis, axes):
                continue
            if axis.is_rows and not _are_ascending_numbers(axis.labels):
                warn(
                    f"{axis.name} have labels that the model does not have, so they are read in the order in "
                    f"which they stand, with {str(axis.labels[0])!r} first. If that is right, pass "
                    f"{name}.to_numpy()."
                )
            axes.append(axis)
    return axes


def _axes(value: object, name: str) -> Iterator[Axis]:
    """Of a pandas, xarray, Polars or Arrow object, or of those in a list. A default index says nothing."""
    value = list(value.values()) if type(value) is dict else value
    if isinstance(value, list | tuple):
        for number, part in enumerate(value if value and not np.isscalar(value[0]) else ()):
            if not isinstance(part, list | tuple):
                yield from _axes(part, f"{name}[{number}]")
        return
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        indexes = [value.indexes.get(dim) for dim in value.dims]
    else:
        columns = getattr(value, "column_names", None) or getattr(value, "columns", None)
        indexes = list(getattr(value, "axes", [None, columns]))
    # A square matrix whose rows alone were reordered still has the default for its columns.
    is_square = len(indexes) == 2 and _are_permutations(*indexes)
    for number, index in enumerate(indexes):
        is_default = getattr(index, "start", None) == 0 and getattr(index, "step", None) == 1
        if index is not None and (is_square or not is_default):
            labels = np.asarray(index) if hasattr(index, "dtype") else np.array(index, str)
            yield Axis(f"the {'columns' if number else 'rows'} of {name}", labels, is_rows=number == 0)


def _is_among(axis: Axis, others: Sequence[Axis]) -> bool:
    """Whether another axis has the same labels. If none has, none may have one of them in another place."""
    others = [other for other in others if len(other.labels) == len(axis.labels)]
    if any(x.labels.dtype == axis.labels.dtype and np.array_equal(x.labels, axis.labels) for x in others):
        return True
    texts = list(map(str, axis.labels)) if others else []
    theirs = [list(map(str, other.labels)) for other in others]
    if texts in theirs:
        return True
    for other, labels in zip(others, theirs, strict=True):
        places = {label: place for place, label in enumerate(labels)}
        for place, label in enumerate(texts if len(places) == len(labels) else ()):
            if places.get(label, place) != place:
                raise ValueError(
                    f"{axis.name} are in another order than {other.name}: {label!r} is at {place} and at "
                    f"{places[label]}. Arrays are read by position, so put them in one order, as reindex does"
                )
    return False


def _are_permutations(first: Sequence[object] | None, second: Sequence[object] | None) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    texts = [list(map(str, labels)) for labels in (first, second)]
    return texts[0] != texts[1] and set(texts[0]) == set(texts[1])


def _are_ascending_numbers(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "iufMm" and bool((labels[1:] > labels[:-1]).all())
