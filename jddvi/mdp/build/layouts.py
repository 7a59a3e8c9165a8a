"""Which storage form has the fastest product for some checked rows."""

import math

import numpy as np
import scipy.sparse as sp

from jddvi.mdp.build.distinct import Matrix
from jddvi.mdp.build.rows import MIN_ENTRIES, Rows
from jddvi.transitions import Composed, Dense, Diagonals, Picks, Ragged, Storage, Successors, Windows
from jddvi.transitions.diagonals import moves
from jddvi.transitions.ragged import best_width, pack
from jddvi.transitions.windows import window_shape

MIN_DIAGONAL_STATES = 1000
# Models stack only if their diagonals agree, so a plain table gets this form for fewer of them.
MAX_DIAGONALS, MAX_PLAIN_DIAGONALS = 64, 16
SAMPLED_STATES = 64  # states, which suffice to rule diagonals out for most models
# What a product costs, in units of one successor that is gathered.
PICK_COST, WINDOW_COST, WINDOW_ENTRY_COST, DENSE_ENTRY_COST = 1 / 3, 5, 1 / 3, 1 / 6
CLEAR_SAVING = 3 / 4


def is_large(num_entries: int, num_states: int) -> bool:
    """Whether a sparse table is worth a search for structure."""
    return num_entries >= MIN_ENTRIES or num_states >= MIN_DIAGONAL_STATES


def store_pairs(rows: Rows, num_actions: int, detect: bool) -> Storage:
    """The form for rows that are picked by each pair s·A + a."""
    matrix, num_pairs, row_size = rows.matrix, len(rows.picks), _longest(rows.matrix)
    if detect and num_pairs * row_size >= MIN_ENTRIES and not _may_be_diagonals(rows, num_actions, row_size):
        kept = rows.in_use()
        if len(kept) * row_size + PICK_COST * num_pairs <= CLEAR_SAVING * num_pairs * row_size:
            inner, picks = rows.only(kept, _rounded_up(len(kept) + 1, matrix.shape[1] + 1))
            head = Picks.of(picks.reshape(-1, num_actions), elsewhere=np.int32(len(kept)))
            return Composed(head, store_matrix(inner, 1, detect))
    return store_matrix(rows.expanded(), num_actions, detect)


def store_matrix(matrix: Matrix, num_actions: int, detect: bool, is_plain: bool = False) -> Storage:
    """The form for a matrix with row s·A + a. A plain one is successors, ragged rows or a few diagonals."""
    num_rows, num_columns = matrix.shape
    if not sp.issparse(matrix):
        return Dense(matrix.reshape(-1, num_actions, num_columns))
    lengths, longest = np.diff(matrix.indptr), _longest(matrix)
    head_width = best_width(lengths)
    # Padding is simpler and, up to about twice the entries, as fast.
    is_ragged = longest > 2 * head_width + 2
    width = head_width if is_ragged else longest

    most_diagonals = MAX_PLAIN_DIAGONALS if is_plain else MAX_DIAGONALS
    if detect and not is_ragged and (diagonals := store_diagonals(matrix, num_actions, most_diagonals)):
        return diagonals
    if detect and not is_plain and num_rows * width >= MIN_ENTRIES:
        gathered = max(width, matrix.nnz / num_rows)
        windowed = WINDOW_COST + WINDOW_ENTRY_COST * math.prod(window_shape(matrix))
        if DENSE_ENTRY_COST * num_columns <= min(gathered, windowed):
            return store_matrix(matrix.toarray(), num_actions, detect)
        if windowed < gathered:
            return Windows.from_csr(matrix, num_actions)
    if is_ragged:
        return Ragged.from_csr(matrix, num_actions, width)
    table = pack(lengths, matrix.indices, matrix.data, width)
    return Successors.from_rows(*(part.reshape(-1, num_actions, width) for part in table))


def store_diagonals(matrix: sp.csr_array, num_actions: int, most: int) -> Diagonals | None:
    """A matrix with row s·A + a by its diagonals, if it has at most that many and they are faster."""
    rows, width = Rows(matrix, np.arange(matrix.shape[0])), _longest(matrix)
    if not _may_be_diagonals(rows, num_actions, width):
        return None
    offsets = _offsets(rows, num_actions, width)
    return Diagonals.from_csr(matrix, num_actions, offsets) if 0 < len(offsets) <= most else None


def _longest(matrix: Matrix) -> int:
    return int(np.diff(matrix.indptr).max(initial=1)) if sp.issparse(matrix) else matrix.shape[1]


def _rounded_up(num_rows: int, unit: int) -> int:
    """To 3/4 or 1 of the unit times a power of 2, so that similar models stack and compile once."""
    scale = unit * 2.0 ** math.ceil(math.log2(num_rows / unit))
    return math.ceil(scale * math.ceil(4 * num_rows / scale) / 4)


def _may_be_diagonals(rows: Rows, num_actions: int, width: int) -> bool:
    num_states = len(rows.picks) // num_actions
    if num_states < MIN_DIAGONAL_STATES or not sp.issparse(rows.matrix):
        return False
    return bool(_offsets(rows, num_actions, width, stride=num_states // SAMPLED_STATES).size)


def _offsets(rows: Rows, num_actions: int, width: int, stride: int = 1) -> np.ndarray:
    """The moves that every `stride`-th state can make, or none if they are too many for diagonals."""
    picks = rows.picks.reshape(-1, num_actions)
    states = np.repeat(np.arange(0, len(picks), stride), num_actions)
    matrix = Rows(rows.matrix, picks[::stride].ravel()).expanded()
    steps = moves(matrix, states)[matrix.data != 0]
    offsets = np.flatnonzero(np.bincount(steps + len(picks))) - len(picks)
    # A diagonal holds no indices, so even a few more than twice as many are faster.
    return offsets if len(offsets) <= min(MAX_DIAGONALS, 2 * width + 3) else offsets[:0]
