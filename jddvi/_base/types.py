"""What the public functions accept."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import scipy.sparse as sp
from jax.typing import ArrayLike

Numbers: TypeAlias = ArrayLike | Sequence[Any]  # an array, or nested lists
Matrices: TypeAlias = Numbers | sp.sparray | sp.spmatrix  # the same, or SciPy sparse matrices
