"""When the iterates of a power iteration have settled on an eigenvector, or on the plane of a pair."""

import jax.numpy as jnp
from jax import Array

from jddvi._base.numerics import divide, matmul, norm
from jddvi.deflation.basis import normalize

MAX_ANGLE_ERROR = 1e-3  # a direction that rounding makes less certain than this is noise


def settled_dimension(iterates: Array, noise: Array, tol: Array) -> Array:
    """1 if the last two of three iterates (3, S) are parallel, 2 if all lie in a plane, and else 0.

    Parallel means up to sign, for a negative eigenvalue. A plane counts only if its eigenvalues are
    complex or of opposite signs, since any other two part by themselves.

    Args:
        iterates: oldest first, of about unit size.
        noise: the 2-norm of their rounding errors.
        tol: the angle within which they must agree.
    """
    first, second, third = iterates
    length = norm(third)
    along = normalize(second)
    is_line = _is_within(norm(_without(along, third)), length, noise, tol)

    # Fit third = x·second + y·first. The eigenvalues on the plane are the roots of μ² = xμ + y.
    turn = _without(along, first)
    y = divide(matmul(turn, third), matmul(turn, turn))
    x = divide(matmul(along, third - y * first), norm(second))
    width = divide(norm(turn), norm(first)) * length
    is_plane = _is_within(norm(third - x * second - y * first), width, noise, tol)
    is_pair = (x * x + 4 * y < 0) | (y > 0)
    return jnp.where(is_line, 1, jnp.where(is_plane & is_pair, 2, 0)).astype(jnp.int32)


def _without(unit: Array, x: Array) -> Array:
    return x - matmul(unit, x) * unit


def _is_within(misfit: Array, signal: Array, noise: Array, tol: Array) -> Array:
    return (misfit < tol * signal + noise) & (noise < MAX_ANGLE_ERROR * signal)
