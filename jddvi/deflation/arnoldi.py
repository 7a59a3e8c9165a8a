"""Arnoldi's method with thick restarts, in real arithmetic."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.checks import check_count
from jddvi._base.numerics import matmul, unit_roundoff
from jddvi._base.pytree import PyTree, static
from jddvi.deflation.basis import next_vector, normalize, orthonormalize, project_out
from jddvi.deflation.eigensolver import Matvec
from jddvi.deflation.qr_iteration import orthogonal_iteration

DERIVATIVE_ITERATIONS = 200


class Arnoldi(PyTree):
    """A restarted Krylov eigensolver. It separates close eigenvalues with less work than `QRIteration`.

    A cycle grows a Krylov space to `num_vectors`, and restarts from the half of it that belongs to the
    Ritz values of largest modulus. It stops when the wanted subspace is invariant to within `tol`. A
    Krylov space holds one copy of a repeated eigenvalue, so further copies can be missed.

    It calls `jnp.linalg.eig` on a small matrix, so it does not run on a TPU. Derivatives are those of the
    invariant subspace, which exist if |λ_{s+1}| < |λ_s|. If it has not converged, E counts as a constant.

    Attributes:
        num_vectors: the dimension of the Krylov space; by default three times the rank s, and at least 24.
            Twice as many vectors are kept in memory.
        max_restarts: the most restarts, after which it returns the subspace that it has.
        tol: the tolerance on ‖Pq − QQᵀPq‖₂ for each basis vector q; by default 2e-11 in float64 and 2e-5 in
            float32.

    Raises:
        ValueError: if `max_restarts` or `tol` is negative; and, when it runs, if `num_vectors` is below both
            s + 3 and the number of states.
    """

    num_vectors: int | None = static(default=None)
    max_restarts: int = static(default=100)
    tol: float | None = static(default=None)

    def __post_init__(self) -> None:
        if self.num_vectors is not None:
            check_count(self.num_vectors, "num_vectors")
        check_count(self.max_restarts, "max_restarts", minimum=0)
        if self.tol is not None and not self.tol >= 0:
            raise ValueError(f"tol must be 0 or more, not {self.tol}")

    def dominant_subspace(self, matvec: Matvec, start: Array, num_fixed: int) -> tuple[Array, Array]:
        rank, num_states = start.shape
        size = max(24, 3 * rank) if self.num_vectors is None else self.num_vectors
        if size < min(rank + 3, num_states):
            raise ValueError(f"num_vectors must be at least rank + 3 = {rank + 3}, not {size}")
        tol = unit_roundoff(start.dtype) ** (2 / 3) if self.tol is None else self.tol
        frozen, start = lax.stop_gradient((matvec, start))
        basis, error, used = _iterate(frozen, start, num_fixed, min(size, num_states), self.max_restarts, tol)
        is_invariant = error <= max(tol, unit_roundoff(start.dtype) ** 0.5)
        return jnp.where(is_invariant, _with_derivatives(matvec, basis, num_fixed), basis), used


class _Space(NamedTuple):
    """Orthonormal `vectors` and their `images` under P. Rows from `filled` on are zero."""

    vectors: Array
    images: Array
    filled: Array


class _Cycle(NamedTuple):
    space: _Space
    direction: Array  # from which the next cycle grows the space
    error: Array
    number: Array
    num_matvecs: Array


def _iterate(
    matvec: Matvec, start: Array, num_fixed: int, size: int, max_restarts: int, tol: float
) -> tuple[Array, Array, Array]:
    """The basis, its largest residual, and the products used."""
    rank = len(start)

    def unfinished(last: _Cycle) -> Array:
        return (last.error > tol) & (last.number <= max_restarts)

    def cycle(last: _Cycle) -> _Cycle:
        space, direction, _, cycles, used = last
        used += size - space.filled
        space = _restart(_expand(matvec, space, direction, seed=used), num_fixed, keep=(size + rank) // 2)
        # In exact arithmetic all residuals are parallel to the next Krylov vector. Going on from the
        # largest also repairs what rounding or a breakdown has spoilt.
        residuals = project_out(space.vectors, space.images[:rank])
        squares = jnp.sum(residuals * residuals, axis=1)
        return _Cycle(
            space, normalize(residuals[jnp.argmax(squares)]), jnp.sqrt(squares.max()), cycles + 1, used
        )

    # The fixed rows are invariant, and so are their own images as far as the other rows can tell.
    fixed = jnp.zeros((size, start.shape[1]), start.dtype).at[:num_fixed].set(start[:num_fixed])
    space, zero = _Space(fixed, fixed, jnp.int32(num_fixed)), jnp.int32(0)
    first = _Cycle(space, start[num_fixed:].sum(axis=0), jnp.array(jnp.inf, start.dtype), zero, zero)
    space, _, error, _, used = varying.while_loop(unfinished, cycle, first)
    return space.vectors[:rank], error, used


def _expand(matvec: Matvec, space: _Space, direction: Array, seed: Array) -> _Space:
    """Fill the space with the Krylov sequence of `direction`."""

    def add(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, images, direction = carry
        vector = next_vector(vectors, direction, seed + index)
        image = matvec(vector)
        return vectors.at[index].set(vector), images.at[index].set(image), image

    size = jnp.int32(len(space.vectors))
    vectors, images, _ = varying.fori_loop(space.filled, size, add, (space.vectors, space.images, direction))
    return _Space(vectors, images, size)


def _restart(space: _Space, num_fixed: int, keep: int) -> _Space:
    """Keep the first `keep` Schur vectors by modulus, or one more to complete a complex pair."""
    vectors, images = space.vectors[num_fixed:], space.images[num_fixed:]
    values, ritz = jnp.linalg.eig(matmul(vectors, images.T))
    order = jnp.argsort(-jnp.abs(values))  # stable, so a pair stays together with +i first
    sides, ritz = values.imag[order], ritz.T[order]
    rotation = orthonormalize(jnp.where(sides[:, None] < 0, ritz.imag, ritz.real))

    count = keep + (sides[keep - num_fixed - 1] > 0).astype(jnp.int32)
    kept = jnp.arange(num_fixed, len(space.vectors), dtype=jnp.int32) < count
    rotation = jnp.where(kept[:, None], rotation, 0)
    return _Space(
        space.vectors.at[num_fixed:].set(matmul(rotation, vectors)),
        space.images.at[num_fixed:].set(matmul(rotation, images)),
        count,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _with_derivatives(matvec: Matvec, basis: Array, num_fixed: int) -> Array:
    """A converged basis, with the derivatives of the orthogonal iteration whose fixed point it spans."""
    return basis


@_with_derivatives.defjvp
def _subspace_jvp(
    num_fixed: int, primals: tuple[Matvec, Array], tangents: tuple[Matvec, Array]
) -> tuple[Array, Array]:
    matvec, basis = primals
    rotated, tangent = jax.jvp(
        lambda matvec: orthogonal_iteration(matvec, basis, DERIVATIVE_ITERATIONS, num_fixed),
        (matvec,),
        tangents[:1],
    )
    basis = _with_derivatives(matvec, basis, num_fixed)
    return basis, matmul(matmul(basis, rotated.T), tangent)
