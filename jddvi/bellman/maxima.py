"""The hard and the soft maximum over actions, of action values q (A, S)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.numerics import unit_roundoff


@jax.custom_jvp
def maximum(q: Array, states: Array, size: Array) -> tuple[Array, Array, Array]:
    """The best of q, the lowest action that ties with it, and a tied action that varies by state.

    `size` is that of the values behind q. The derivative is that of the lowest action.
    """
    num_actions = len(q)
    actions = lax.broadcasted_iota(jnp.int32, q.shape, 0)
    # A tilt of a few roundings toward low actions keeps rounding from breaking a tie.
    rounding = 2 * unit_roundoff(q.dtype) * jnp.minimum(size + jnp.abs(q), jnp.finfo(q.dtype).max)
    tilted = q - rounding * actions.astype(q.dtype)
    # Each state counts the actions round from its own first one, picked by Fibonacci hashing.
    hashed = (states.astype(jnp.uint32) * np.uint32(2654435761)) >> 16
    first = ((hashed * np.uint32(min(num_actions, 2**16))) >> 16).astype(jnp.int32)[None]
    turns = jnp.where(actions < first, actions + num_actions, actions)

    def keep_better(x: tuple[Array, ...], y: tuple[Array, ...]) -> tuple[Array, ...]:
        return *_better(*x[:2], *y[:2]), *_better(*x[2:], *y[2:])

    # One reduction, which XLA fuses with the product, so that q is never stored.
    worst, last = np.array(-np.inf, q.dtype), np.int32(num_actions - 1)
    start = worst, last + np.int32(num_actions), worst, last
    best, turn, _, lowest = lax.reduce((q, turns, tilted, actions), start, keep_better, [0])
    return best, lowest, jnp.where(turn < num_actions, turn, turn - num_actions)


@maximum.defjvp
def _maximum_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    best, lowest, varied = maximum(*primals)
    no_tangent = np.zeros(lowest.shape, jax.dtypes.float0)
    return (best, lowest, varied), (
        jnp.take_along_axis(tangents[0], lowest[None], 0)[0],
        no_tangent,
        no_tangent,
    )


def _better(value: Array, index: Array, other_value: Array, other_index: Array) -> tuple[Array, Array]:
    other_wins = (other_value > value) | ((other_value == value) & (other_index < index))
    return lax.max(value, other_value), lax.select(other_wins, other_index, index)


def maxima_over_actions(*arrays: Array) -> Any:
    """`x.max(axis=0)` of each array, in one pass that is several times faster. It has no derivative."""
    lowest = tuple(np.array(-np.inf, x.dtype) for x in arrays)
    return lax.reduce(lax.stop_gradient(arrays), lowest, lambda a, b: tuple(map(lax.max, a, b)), [0])


def soft_maximum(q: Array, temperature: Array, terminal: Array | None) -> tuple[Array, Array]:
    """τ log Σ_a exp(q/τ) and its gradient, the softmax policy (A, S)."""
    best = q.max(axis=0)
    shift, barred = lax.stop_gradient(best), q == -jnp.inf
    weights = jnp.where(barred, 0, jnp.exp(jnp.where(barred, 0, q - shift[None]) / temperature))
    total = weights.sum(axis=0)
    value = shift + temperature * jnp.log(total)
    # Nothing is chosen in a terminal state, so it earns no entropy.
    return value if terminal is None else jnp.where(terminal, best, value), weights / total[None]
