"""The types that the library shares."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

Numbers: TypeAlias = ArrayLike | Sequence[Any]  # an array, or nested lists
Matrices: TypeAlias = Numbers | sp.sparray | sp.spmatrix  # the same, or SciPy sparse matrices
AnyArray = TypeVar("AnyArray", Array, np.ndarray)
EitherArray: TypeAlias = Array | np.ndarray  # NumPy's if it is concrete, since that compiles nothing
T = TypeVar("T")
