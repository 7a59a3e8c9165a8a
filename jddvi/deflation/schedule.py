"""How many sweeps each cycle of adaptive deflation takes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.batching import when
from jddvi.transitions.base import OrderedSweep, Product, stored_numbers

# Where cycles go on and on the spectrum is crowded, and projections gain little: they get rarer.
GROWTH, MAX_GROWTH = 4, 40
SHORT = 2  # the sweeps of a cycle whose projection is the cheap part
# A projection costs about as much as a product with this many stored numbers, in all and for each state.
PROJECTION_WORK, PROJECTION_WORK_PER_STATE = 2**16, 100
# A Gauss-Seidel sweep costs about this many products. It may raise the residual, so few cycles have one.
ORDERED_WORK, ORDERED_CYCLES = 20, 5


class Schedule(NamedTuple):
    """Cycles of `sweeps` sweeps at first, and then of more.

    Attributes:
        short_cycles: how many short ones come before those.
        ordered_sweep: if given, it replaces most sweeps of the early cycles.
    """

    sweeps: int
    short_cycles: int = 0
    ordered_sweep: OrderedSweep | None = None

    @classmethod
    def suited_to(cls, matrix: Product, size: int, sweeps: int, rank: int) -> "Schedule":
        """Until the basis is full, a projection makes the best use of each product, if those are costly."""
        is_costly = stored_numbers(matrix) > PROJECTION_WORK + PROJECTION_WORK_PER_STATE * size
        return cls(sweeps, rank if is_costly else 0, matrix.ordered_sweep())

    @property
    def first_length(self) -> int:
        return min(SHORT, self.sweeps) if self.short_cycles else self.sweeps

    def plan(
        self, done: Array, needed: Array, residual: Array, discount: Array
    ) -> tuple[Array, Array, Array]:
        """After `done` cycles, with an estimate of the sweeps that are still `needed`.

        Returns the vector that the next sweeps begin from, how many they are, and the products in all. The
        sweeps are an even number, since some forms take them in pairs.
        """
        growth = lax.min(GROWTH * (done - self.short_cycles), np.int32(MAX_GROWTH)).astype(needed.dtype)
        extra = lax.clamp(needed.dtype.type(0), needed + (1 - self.sweeps), growth).astype(jnp.int32)
        length = (extra + (self.sweeps + 1)) & -2
        if self.short_cycles:
            length = jnp.where(done < self.short_cycles, SHORT, length)
        if (sweep := self.ordered_sweep) is None:
            return residual, length, length
        pays = (done <= ORDERED_CYCLES) & (needed > ORDERED_WORK)
        first = when(pays, lambda: sweep(residual, discount), otherwise=residual)
        return first, jnp.where(pays, SHORT, length), jnp.where(pays, SHORT + 1, length)
