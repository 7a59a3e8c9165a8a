"""Finding the rows of a matrix that repeat, in a few passes over it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

Matrix = Any  # a NumPy array or a SciPy CSR array

CHUNK_ENTRIES = 2**17  # compared at a time, so that their copy stays in the cache
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, for Fibonacci hashing
LEAST_REPEATS = 1 / 8  # of the rows; fewer are not worth finding


def distinct_rows(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """Rows in the order in which they first appear, and the number of each row of `matrix` among them.

    Rows with one number are exactly equal. Equal rows may, rarely, get different numbers.
    """
    own = np.arange(matrix.shape[0], dtype=np.int32)
    originals = _first_occurrences(_hashes(matrix).astype(np.float64, copy=False).view(np.uint64))
    if np.count_nonzero(originals != own) < LEAST_REPEATS * len(own):
        return matrix, own
    if sp.issparse(matrix):
        lengths = np.diff(matrix.indptr)
        originals = np.where(lengths == lengths[originals], originals, own)
    step = max(1, CHUNK_ENTRIES * len(own) // max(1, matrix.size))
    for start in range(0, len(own), step):
        differing = start + _differing(matrix, start, originals[start : start + step])
        originals[differing] = differing

    is_original = originals == own
    return matrix[own[is_original]], (np.cumsum(is_original, dtype=np.int32) - 1)[originals]


def _hashes(matrix: Matrix) -> np.ndarray:
    probe = 1 + np.random.default_rng(0).random(matrix.shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        # BLAS would round equal rows differently, by where they lie.
        return matrix @ probe if sp.issparse(matrix) else np.einsum("ij,j->i", matrix, probe)


def _first_occurrences(keys: np.ndarray) -> np.ndarray:
    """The index at which each key first occurs. A hash table finds most, several times faster than a sort."""
    bits, own = len(keys).bit_length(), np.arange(len(keys), dtype=np.int32)
    slots = keys * GOLDEN
    slots = np.right_shift(slots, np.uint64(64 - bits), out=slots).view(np.int64)
    table = np.full(2**bits, len(keys), np.int32)
    np.minimum.at(table, slots, own)
    firsts = table[slots]
    crowded = np.flatnonzero(keys[firsts] != keys)
    if len(crowded):  # each round settles at least the first key
        firsts[crowded] = crowded[_first_occurrences(keys[crowded])]
    return firsts


def _differing(matrix: Matrix, start: int, originals: np.ndarray) -> np.ndarray:
    """Which of the rows from `start` on differ from their originals, which are as long."""
    copies = matrix[originals]
    if not sp.issparse(matrix):
        return np.flatnonzero((matrix[start : start + len(originals)] != copies).any(axis=1))
    entries = slice(matrix.indptr[start], matrix.indptr[start + len(originals)])
    differs = (matrix.data[entries] != copies.data) | (matrix.indices[entries] != copies.indices)
    return np.searchsorted(copies.indptr, np.flatnonzero(differs), side="right") - 1
