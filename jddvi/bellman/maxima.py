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

    `size` is that of the values behind q, a number or (1, S). The lowest action's q is within
    2u·size + 4u·|q| of the best, and the derivative is that action's.
    """
    num_actions = len(q)
    actions = lax.broadcasted_iota(jnp.int32, q.shape, 0)
    # A tilt of a few roundings toward low actions keeps rounding from breaking a tie.
    tilted = q - _tie_width(q, size) * actions.astype(q.dtype)
    # Each state counts the actions round from its own first one, picked by Fibonacci hashing.
    hashed = (states.astype(jnp.uint32) * np.uint32(2654435761)) >> 16
    first = ((hashed * np.uint32(min(num_actions, 2**16))) >> 16).astype(jnp.int32)[None]
    turns = jnp.where(actions < first, actions + num_actions, actions)

    def keep_better(x: tuple[Array, ...], y: tuple[Array, ...]) -> tuple[Array, ...]:
        return *_better(*x[:2], *y[:2]), *_better(*x[2:], *y[2:])

    # One reduction, which XLA fuses with the product, so that q is never stored.
    worst, last = np.array(-np.inf, q.dtype), np.int32(num_actions - 1)
    start = worst, last + np.int32(num_actions), worst, last
    best, turn, best_tilted, lowest = lax.reduce((q, turns, tilted, actions), start, keep_better, [0])
    varied = jnp.where(turn < num_actions, turn, turn - num_actions)
    # Over many actions the tilt adds up to more than rounding, and must not pass for a tie.
    width = _tie_width(best[None], size)[0]
    is_tie = best - best_tilted <= width * (lowest + 1).astype(q.dtype)
    return best, jnp.where(is_tie, lowest, varied), varied


@maximum.defjvp
def _maximum_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    best, lowest, varied = maximum(*primals)
    no_tangent = np.zeros(lowest.shape, jax.dtypes.float0)
    return (best, lowest, varied), (
        jnp.take_along_axis(tangents[0], lowest[None], 0)[0],
        no_tangent,
        no_tangent,
    )


def _tie_width(q: Array, size: Array) -> Array:
    return 2 * unit_roundoff(q.dtype) * jnp.minimum(size + jnp.abs(q), jnp.finfo(q.dtype).max)


def _better(value: Array, index: Array, other_value: Array, other_index: Array) -> tuple[Array, Array]:
    other_wins = (other_value > value) | ((other_value == value) & (other_index < index))
    return lax.max(value, other_value), lax.select(other_wins, other_index, index)


def maxima_over_actions(*arrays: Array) -> Any:
    """`x.max(axis=0)` of each array, in one pass that is several times faster. It has no derivative."""
    lowest = tuple(np.array(-np.inf, x.dtype) for x in arrays)
    return lax.reduce(lax.stop_gradient(arrays), lowest, lambda a, b: tuple(map(lax.max, a, b)), [0])


def soft_maximum(q: Array, temperature: Array, terminal: Array | None) -> tuple[Array, Array, Array]:
    """τ log Σ_a exp(q/τ); its gradient, the softmax policy (A, S); and the logarithm of that policy."""
    best = q.max(axis=0)
    shift, barred = lax.stop_gradient(best), q == -jnp.inf
    logits = jnp.where(barred, 0, q - shift[None]) / temperature
    weights = jnp.where(barred, 0, jnp.exp(logits))
    # The best action's weight of 1 stays out of the sum, where it would round the small ones away.
    is_best = (q == shift[None]).astype(q.dtype)
    others = (weights - is_best).sum(axis=0) + (is_best.sum(axis=0) - 1)
    log_total = jnp.log1p(others)
    value = shift + temperature * log_total
    log_policy = jnp.where(barred, -jnp.inf, jnp.maximum(logits - log_total[None], jnp.finfo(q.dtype).min))
    # Nothing is chosen in a terminal state, so it earns no entropy.
    value = value if terminal is None else jnp.where(terminal, best, value)
    return value, weights / (1 + others[None]), log_policy
