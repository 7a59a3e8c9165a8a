"""Concrete rows of probabilities, checked and normalised. A row that repeats is handled once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jddvi._base.checks import as_array, as_probabilities
from jddvi._base.types import EitherArray
from jddvi._base.underflow import kept_positive
from jddvi.mdp.build import row_sums
from jddvi.mdp.build.distinct import Matrix, distinct_rows
from jddvi.mdp.build.parts import Options

MIN_ENTRIES = 2**16  # structure gains too little in a smaller table to pay for a program of its own
SPARSE_SHARE = 1 / 4  # an array with fewer nonzeros than this is handled as a sparse matrix
NO_ROW = -1


class Rows(NamedTuple):
    """For each pair, the number of its row in `matrix`, or `NO_ROW`. Other rows may hold anything."""

    matrix: Matrix
    picks: np.ndarray

    def with_stays(self, states: np.ndarray, is_terminal: np.ndarray) -> "Rows":
        """Let the pairs that are terminal stay in their states."""
        ends, numbers = np.unique(states[is_terminal], return_inverse=True)
        parts = np.ones(len(ends), self.matrix.dtype), ends, np.arange(len(ends) + 1)
        stays, picks = sp.csr_array(parts, shape=(len(ends), self.matrix.shape[1])), self.picks.copy()
        picks[is_terminal] = self.matrix.shape[0] + numbers
        if sp.issparse(self.matrix):
            return Rows(sp.vstack([self.matrix, stays], format="csr"), picks)
        return Rows(np.vstack([self.matrix, stays.toarray()]), picks)

    def with_terminal(self, terminal: np.ndarray | None) -> "Rows":
        """`with_stays` for all pairs s·A + a."""
        if terminal is None:
            return self
        states = np.repeat(np.arange(len(terminal)), len(self.picks) // len(terminal))
        return self.with_stays(states, terminal[states])

    def in_use(self) -> np.ndarray:
        """The rows that are picked."""
        is_picked = np.zeros(self.matrix.shape[0] + 1, bool)
        is_picked[self.picks] = True
        return np.flatnonzero(is_picked[:-1])

    def only(self, kept: np.ndarray, num_rows: int) -> "Rows":
        """With these rows, and then empty ones up to `num_rows`. The first of those stands for `NO_ROW`."""
        numbers = np.full(self.matrix.shape[0] + 1, len(kept), np.int32)
        numbers[kept] = np.arange(len(kept))
        padded = np.pad(kept, (0, num_rows - len(kept)), constant_values=NO_ROW)
        return Rows(Rows(self.matrix, padded).expanded(), numbers[self.picks])

    def expanded(self) -> Matrix:
        """Each pair's own row, which is empty for `NO_ROW`."""
        matrix, picks, has_row = self.matrix, self.picks, self.picks != NO_ROW
        if len(picks) == matrix.shape[0] and np.array_equal(picks, np.arange(len(picks))):
            return matrix
        if not sp.issparse(matrix):
            rows = matrix[picks]
            rows[~has_row] = 0
            return rows
        rows, lengths = matrix[picks[has_row]], np.zeros(len(picks) + 1, matrix.indptr.dtype)
        lengths[1:][has_row] = np.diff(rows.indptr)
        return sp.csr_array((rows.data, rows.indices, np.cumsum(lengths)), shape=(len(picks), rows.shape[1]))


def as_matrix(given: Any, name: str) -> Matrix:
    """Probabilities as an array or as CSR. A negative entry is not added to a repeat, which could hide it."""
    if not sp.issparse(given):
        return as_probabilities(given, name)
    if given.ndim != 2:
        return as_probabilities(given.toarray(), name)
    entries = given if given.format == "csr" else sp.coo_array(given)
    as_array(entries.data, name)
    if entries.format == "csr":
        return sp.csr_array(entries)
    data = entries.data.astype(np.float64, copy=False)
    if not (data < 0).any():
        return sp.csr_array((data, entries.coords), shape=entries.shape)
    order = np.argsort(entries.row, kind="stable")
    ends = np.searchsorted(entries.row[order], np.arange(entries.shape[0] + 1))
    return sp.csr_array((data[order], entries.col[order], ends), shape=entries.shape)


def checked_rows(
    matrix: Matrix,
    in_use: EitherArray,
    dtype: np.dtype,
    options: Options,
    suspect: Callable[[int, int], str],
    place: Callable[[int, int], str] = row_sums.name_pair,
    picks: np.ndarray | None = None,
) -> Rows:
    """Check and normalise the row of each entry of `in_use`, or the one that it `picks`.

    `suspect` and `place` are those of `row_sums.check_row_sums`.
    """
    if picks is None and options.detect_structure and matrix.size >= MIN_ENTRIES:
        matrix, picks = distinct_rows(matrix)
        matrix = matrix if sp.issparse(matrix) else sparse_if_worthwhile(matrix)
    picks = np.arange(matrix.shape[0], dtype=np.int32) if picks is None else picks
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        matrix, *measures = (_normalised_sparse if sp.issparse(matrix) else _normalised_dense)(matrix, dtype)
    sums, smallest, lengths = measures
    if (row_sums.sums_to_one(sums, lengths) & (smallest >= 0)).all():
        return Rows(matrix, picks)
    sums, smallest, lengths = (x[picks].reshape(in_use.shape) for x in measures)
    valid = row_sums.check_row_sums(sums, smallest, lengths, in_use, options.normalize, suspect, place)
    return Rows(matrix, np.where(valid.ravel(), picks, np.int32(NO_ROW)))


def _normalised_dense(
    matrix: np.ndarray, dtype: np.dtype
) -> tuple[Matrix, np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, and of each row the sum, the least entry and the number of nonzeros."""
    sums = matrix.sum(axis=1, dtype=np.float64)
    probs = kept_positive((matrix / sums[:, None]).astype(dtype, copy=False), matrix)
    return probs, sums, matrix.min(axis=1), np.count_nonzero(matrix, axis=1)


def _normalised_sparse(
    given: sp.csr_array, dtype: np.dtype
) -> tuple[Matrix, np.ndarray, np.ndarray, np.ndarray]:
    parts = given.data.astype(np.float64), given.indices.copy(), given.indptr.copy()
    matrix, smallest = sp.csr_array(parts, shape=given.shape), np.zeros(given.shape[0])
    # Taken before repeats add up, so that a negative entry cannot hide in a sum.
    negative = np.flatnonzero(matrix.data < 0)
    np.minimum.at(smallest, np.searchsorted(matrix.indptr, negative, side="right") - 1, matrix.data[negative])
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    sums, lengths = matrix @ np.ones(matrix.shape[1]), np.diff(matrix.indptr)
    matrix.data = kept_positive(
        (matrix.data / np.repeat(sums, lengths)).astype(dtype, copy=False), matrix.data
    )
    return matrix, sums, smallest, lengths


def sparse_if_worthwhile(array: np.ndarray) -> Matrix:
    is_entry = array != 0
    if np.count_nonzero(is_entry) > SPARSE_SHARE * array.size:
        return array
    places = np.flatnonzero(is_entry)  # several times faster than SciPy's own conversion
    row_starts = np.arange(len(array) + 1) * array.shape[1]
    ends = np.searchsorted(places, row_starts)
    columns = (places - np.repeat(row_starts[:-1], np.diff(ends))).astype(np.int32)
    return sp.csr_array((array.ravel()[places], columns, ends), shape=array.shape)
