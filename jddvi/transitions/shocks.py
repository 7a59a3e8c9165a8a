"""An exogenous shock that follows a Markov chain of its own."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base.numerics import matmul
from jddvi._base.pytree import static
from jddvi.transitions.base import RowSplitter, Storage


class Shocks(Storage):
    """Rows to pick from: row x·Z + z leads to state x·Z + z' with the probability `chain[z, z']`.

    One more row, the last, is empty. It stands for a choice that is out of range.
    """

    chain: Array
    total_states: int = static()

    @property
    def num_states(self) -> int:
        return self.total_states + 1

    @property
    def num_actions(self) -> int:
        return 1

    @property
    def dtype(self) -> np.dtype:
        return self.chain.dtype

    def expect(self, values: Array) -> Array:
        means = matmul(values.reshape(-1, len(self.chain)), self.chain.T)
        return jnp.append(means, jnp.zeros_like(values, shape=1))[None]

    def follow(self, policy: Array) -> "Shocks":
        return self

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        level, shock = jnp.divmod(state % self.total_states, len(self.chain))
        next_states = level * len(self.chain) + jnp.arange(len(self.chain), dtype=jnp.int32)
        return next_states, jnp.where(state < self.total_states, self.chain[shock], 0)

    def roundings(self) -> int:
        return len(self.chain)

    def split(self, split_rows: RowSplitter, rewards: Array | None) -> tuple["Shocks", bool]:
        return self, False  # the chain is small, and every device needs all of it

    @property
    def row_width(self) -> int:
        return len(self.chain)

    @property
    def shock_chain(self) -> Array:
        return self.chain
