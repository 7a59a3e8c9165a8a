"""When corrections are solved in float32, which halves the bytes that a sweep reads.

The residual that they correct keeps the model's dtype, and so do the accuracy of the answer and its bound.
"""

from typing import Any

import numpy as np
from jax import Array

from jddvi._base.numerics import is_concrete

MIN_STATES = 1000  # smaller models stay in the cache anyway
MIN_GAP = 5e-6  # of 1 − γ: much below it, float32 cannot tell a slow mode from a constant one


def float32_pays(num_states: int, dtype: np.dtype) -> bool:
    return dtype == np.float64 and num_states >= MIN_STATES


def rough_corrections(num_states: int, dtype: np.dtype, discount: Array) -> bool | None:
    """Whether to solve corrections in float32, or None if that depends on a traced discount."""
    if not float32_pays(num_states, dtype):
        return False
    return bool(float32_suffices(float(discount))) if is_concrete(discount) else None


def float32_suffices(discount: Any) -> Array:
    return 1 - discount >= MIN_GAP
