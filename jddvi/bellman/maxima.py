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
    # Two passes of plain maxima and minima are vectorised, and faster than one that carries an index.
    best = maximum_over_actions(q)
    gaps = jnp.abs(best[None] - q)
    width = 2 * unit_roundoff(q.dtype) * jnp.minimum(size + jnp.abs(best[None]), jnp.finfo(q.dtype).max)
    # An action ranks by the exponent of its gap, and then by its number. A test for equality could find no
    # action at all, since the compiler may round q differently in the two passes.
    bits = _bits_of_action(q)
    actions = lax.broadcasted_iota(jnp.int32, q.shape, 0)
    ranks = (_exponents(gaps, most_bits=31 - bits) << bits) | actions
    flips = _flips(states, bits)

    orders, last = (jnp.where(gaps <= width, actions, ranks), ranks ^ flips[None]), np.int32(2**31 - 1)
    least = lax.reduce(orders, (last, last), lambda a, b: tuple(map(lax.min, a, b)), [0])
    lowest, flipped = lax.optimization_barrier(least)  # left with one result, XLA would store the ranks
    return best, lowest & (2**bits - 1), (flipped ^ flips) & (2**bits - 1)


def maximum_near(q: Array, states: Array, guess: Array) -> tuple[Array, Array]:
    """The best of q and a nearly best action, in one pass. It has no derivative.

    The action's number replaces the last bits of q − guess. So among A actions it falls short of the best by
    less than 5Au·|best − guess|, which vanishes as a solve converges. Ties go differently in each state.
    """
    bits, integer = _bits_of_action(q), np.dtype(f"int{8 * q.dtype.itemsize}")
    flips, limits = _flips(states, bits).astype(integer), np.iinfo(integer)

    pattern = lax.bitcast_convert_type(q - guess[None], integer)
    in_order = pattern ^ ((pattern >> (limits.bits - 1)) & limits.max)  # of the floats, negative ones too
    ranks = ((in_order & -(2**bits)) | lax.broadcasted_iota(integer, q.shape, 0)) ^ flips[None]
    least = np.array(-np.inf, q.dtype), integer.type(limits.min)
    best, rank = lax.reduce((q, ranks), least, lambda a, b: tuple(map(lax.max, a, b)), [0])
    return best, ((rank ^ flips) & (2**bits - 1)).astype(jnp.int32)


def _bits_of_action(q: Array) -> int:
    return max(1, (len(q) - 1).bit_length())


def _flips(states: Array, bits: int) -> Array:
    """Each state orders the actions in its own way, by flipping bits that Fibonacci hashing picks."""
    return ((states.astype(jnp.uint32) * np.uint32(2654435761)) >> (32 - bits)).astype(jnp.int32)


def _exponents(x: Array, most_bits: int) -> Array:
    """The leading bits of the exponents of floats that have no sign."""
    info = jnp.finfo(x.dtype)
    pattern = lax.bitcast_convert_type(x, np.dtype(f"int{info.bits}"))
    return (pattern >> (info.nmant + max(0, info.nexp - most_bits))).astype(jnp.int32)


@maximum.defjvp
def _maximum_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    best, lowest, varied = maximum(*primals)
    no_tangent = np.zeros(lowest.shape, jax.dtypes.float0)
    return (best, lowest, varied), (
        jnp.take_along_axis(tangents[0], lowest[None], 0)[0],
        no_tangent,
        no_tangent,
    )


def maximum_over_actions(x: Array) -> Array:
    """`x.max(axis=0)`, without storing x or skipping a NaN. It has no derivative."""
    # Left with one result, XLA would hand the reduction to a library that does both.
    both = lax.stop_gradient(x), jnp.zeros(x.shape, jnp.int32)
    start = np.array(-np.inf, x.dtype), np.int32(0)
    results = lax.reduce(both, start, lambda a, b: (lax.max(a[0], b[0]), a[1] | b[1]), [0])
    return lax.optimization_barrier(results)[0]


def maxima_over_actions(*arrays: Array) -> tuple[Array, ...]:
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
