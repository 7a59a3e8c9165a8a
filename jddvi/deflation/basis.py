"""Orthonormal bases, one vector to a row, by Gram–Schmidt.

Unlike a Householder QR, it needs only products with the rows, so they can be sharded by state, and its
derivatives stay finite when the rows are dependent.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jddvi._base import varying
from jddvi._base.numerics import divide, matmul, norm, unit_roundoff


def initial_basis(rank: int, num_states: int, dtype: DTypeLike) -> Array:
    """The constant vector, then pseudo-random ones: (min(rank, S), S), orthonormal."""
    basis = jnp.zeros((min(rank, num_states), num_states), dtype).at[0].set(num_states**-0.5)
    return orthonormalize(basis, num_fixed=1)


def orthonormalize(rows: Array, num_fixed: int = 0) -> Array:
    """Orthonormalise rows of about unit size in order, given that the first `num_fixed` already are."""
    if num_fixed >= len(rows):
        return rows

    def add(basis: Array, numbered: tuple[Array, Array]) -> tuple[Array, None]:
        index, row = numbered
        return basis.at[index].set(next_vector(basis, row, seed=index)), None

    numbered = jnp.arange(num_fixed, len(rows), dtype=jnp.int32), rows[num_fixed:]
    return varying.scan(add, rows.at[num_fixed:].set(0), numbered)[0]


def next_vector(basis: Array, candidate: Array, seed: Array | int) -> Array:
    """The unit vector that `candidate` adds to `basis`, whose rows are orthonormal or zero.

    If it adds only rounding, a pseudo-random vector takes its place, so that no iteration breaks down.
    """
    rest = project_out(basis, candidate)
    is_new = norm(rest) > 32 * unit_roundoff(rest.dtype) * jnp.maximum(norm(candidate), 1)
    rest = jnp.where(is_new, rest, _noise(seed, len(rest), rest.dtype))
    return normalize(project_out(basis, rest))  # a second pass restores what cancellation took


def project_out(basis: Array, x: Array) -> Array:
    """The part of a vector, or of each row, that is orthogonal to the basis."""
    return x - matmul(matmul(x, basis.T), basis)


def normalize(x: Array) -> Array:
    """x / ‖x‖₂, or 0 for 0."""
    return x * divide(1, norm(x))


def _noise(seed: Array | int, size: int, dtype: DTypeLike) -> Array:
    """Entries in [−1, 1] from an integer hash, which compiles far faster than `jax.random`."""
    bits = jnp.arange(size, dtype=jnp.uint32) + jnp.asarray(seed + 1).astype(jnp.uint32) * np.uint32(
        0x9E3779B9
    )
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits.astype(dtype) / 2.0**31 - 1
