"""The cells of a data frame or a workbook, where a number is stored as one and has no decimal mark."""

import datetime
import decimal
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jddvi.io.common.labels import LabelReader, Labels, as_text, clean, spell_number

_LARGEST_EXACT_INTEGER = 2**53


class TypedColumn(NamedTuple):
    """Each row holds a text, which is empty for a missing value, or else a number.

    Attributes:
        texts: −1 in the rows that hold a number.
        numbers: of any integer or floating-point dtype. The other rows hold anything.
    """

    texts: Labels
    numbers: np.ndarray

    @classmethod
    def of_numbers(cls, values: np.ndarray, is_missing: np.ndarray | bool = False) -> "TypedColumn":
        return cls(Labels([""], (is_missing | np.isnan(values)).astype(np.int32) - 1), values)

    @classmethod
    def of_objects(cls, values: Sequence[object]) -> "TypedColumn":
        """From Python objects of any kinds, with None or NaN for a missing one."""
        kinds, reader = set(map(type, values)), LabelReader()
        if kinds == {float}:
            return cls.of_numbers(np.array(values))
        if len(kinds - {type(None)}) == 1 and kinds <= {str, bool, datetime.date, type(None)}:
            reader.add(values)  # each different one is spelt only once
            return cls(reader.labels(), np.broadcast_to(0.0, len(values)))
        stored = np.fromiter(map(_as_float, values), float, len(values))
        has_text = np.isnan(stored)
        reader.add([as_text(values[row]) for row in np.flatnonzero(has_text).tolist()])
        texts, codes = reader.labels(), np.full(len(values), -1, np.int32)
        codes[has_text] = texts.codes
        return cls(Labels(texts.names, codes), stored)

    def select(self, rows: np.ndarray | slice) -> "TypedColumn":
        return TypedColumn(Labels(self.texts.names, self.texts.codes[rows]), self.numbers[rows])

    def floats(self) -> np.ndarray:
        """The stored numbers, and NaN in the other rows."""
        return np.where(self.texts.codes < 0, self.numbers.astype(float), np.nan)

    def is_filled(self) -> np.ndarray:
        return np.array([*(bool(clean(text)) for text in self.texts.names), True])[self.texts.codes]

    def starts_with(self, pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([*(bool(pattern.match(text)) for text in self.texts.names), False])[self.texts.codes]

    def text(self, of_numbers: str | None = None) -> np.ndarray:
        """Every cell as text. `of_numbers` stands in for each number, which saves spelling them."""
        if of_numbers is None:
            names, codes = self.spelt()
        elif np.all(self.texts.codes < 0):
            return np.broadcast_to(np.array(of_numbers, np.dtypes.StringDType()), len(self.numbers))
        else:
            names, codes = [*self.texts.names, of_numbers], self.texts.codes
        return np.array(names, np.dtypes.StringDType())[codes]

    def labels(self) -> Labels:
        """The cells as labels, in order of appearance."""
        spelt = self.spelt()
        return spelt.among(dict.fromkeys(spelt.used_in(np.ones(len(spelt.codes), bool)))).renamed(clean)

    def spelt(self) -> Labels:
        """Every cell as text. The names may repeat, and need not occur."""
        is_number, codes = self.texts.codes < 0, self.texts.codes.copy()
        distinct, places = np.unique(self.numbers[is_number], return_inverse=True)
        codes[is_number] = len(self.texts.names) + places
        # A float32 0.1 has more digits as a Python float.
        is_narrow = distinct.dtype.kind == "f" and distinct.itemsize < 8
        spell = spell_number if distinct.dtype.kind == "f" else str
        return Labels([*self.texts.names, *map(spell, distinct if is_narrow else distinct.tolist())], codes)


def _as_float(value: object) -> float:
    """NaN for what is no number. A long integer stays text, where it keeps its digits as a label."""
    if type(value) is float:
        return value
    if isinstance(value, str | bool | np.timedelta64) or not isinstance(
        value, numbers.Real | decimal.Decimal
    ):
        return math.nan
    if not isinstance(value, float | np.floating) and _is_long_integer(value):
        return math.nan
    return float(value)


def _is_long_integer(number: Any) -> bool:
    return number == number and _LARGEST_EXACT_INTEGER < abs(number) < math.inf and number == int(number)
