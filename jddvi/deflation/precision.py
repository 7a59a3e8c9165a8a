"""When corrections are solved in float32, which halves the bytes that a sweep reads.

The residual that they correct keeps the model's dtype, and so do the accuracy of the answer and its bound.
"""

import numpy as np
from jax import Array

from jddvi._base.numerics import is_concrete
from jddvi.transitions import Storage

MIN_STATES, MIN_ENTRIES = 1000, 2**18  # a chain with fewer of both stays in the cache anyway
MIN_GAP = 5e-6  # of 1 − γ: much below it, float32 cannot tell a slow mode from a constant one


def float32_pays(size: int, dtype: np.dtype, row_width: int = 1) -> bool:
    return dtype == np.float64 and (size >= MIN_STATES or size * row_width >= MIN_ENTRIES)


def corrects_in_float32(transitions: Storage, discount: Array) -> bool | None:
    """Whether to solve corrections in float32, or None if that depends on a traced discount."""
    if not float32_pays(transitions.num_states, transitions.dtype, transitions.row_width):
        return False
    return bool(float32_suffices(float(discount))) if is_concrete(discount) else None


def float32_suffices(discount: Array | float) -> Array | bool:
    return 1 - discount >= MIN_GAP
