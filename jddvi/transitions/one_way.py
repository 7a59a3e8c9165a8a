"""A Gauss-Seidel sweep over a band whose moves all go one way, as wear does.

A product carries a value one step along its path. This sweep visits each state after its successors, and so
carries it all the way. Only a state that takes the row of another, as a renewal does, may read a stale value.
"""

import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.numerics import matmul
from jddvi._base.scalar_loops import fold, read, sequential, write

LANES = 8  # entries of a row at a time, so that the loops stay small enough to be compiled natively


@sequential
def sweep_band(probs: Array, rows: Array, rhs: Array, discount: Array, *, first: int) -> Array:
    """x(s) ← (rhs(s) + γ Σ_{t≠s} P(t | s) x(t)) / (1 − γP(s | s)), from x = 0.

    State s moves to `rows[s] + first + k` with the probability `probs[k, rows[s]]`.
    """
    size, width, before = len(rhs), len(probs), max(0, -first)
    own_entries = probs.at[jnp.arange(size, dtype=jnp.int32) - rows - first, rows]
    stays = own_entries.get(mode="fill", fill_value=0, wrap_negative_indices=False)
    scale = 1 / (1 - discount * jnp.minimum(stays, 1))  # rounding may have left one above 1
    padded = jnp.pad(probs, ((0, -width % LANES), (0, 0)))

    def update(i: Array, x: Array) -> Array:
        state = i if first < 0 else size - 1 - i
        row = read(rows, state)

        def add(part: Array, total: Array) -> Array:
            k = part * LANES
            weights = lax.dynamic_slice(padded, (k, row), (LANES, 1), allow_negative_indices=False)
            values = lax.dynamic_slice(x, [row + k + (before + first)], [LANES], allow_negative_indices=False)
            return total + matmul(weights[:, 0], values)

        mean = fold(jnp.int32(0), jnp.int32(len(padded) // LANES), add, jnp.zeros((), rhs.dtype))
        return write(x, before + state, (read(rhs, state) + discount * mean) * read(scale, state))

    length = before + max(size, probs.shape[1] + first + len(padded))
    return fold(jnp.int32(0), jnp.int32(size), update, jnp.zeros(length, rhs.dtype))[before : before + size]
