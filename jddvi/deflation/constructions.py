"""The paper's three deflations (its Facts 1 to 3).

Each is E = U T Vᵀ with PU = UT and VᵀU = I, which moves the eigenvalues of T to 0 and leaves the others.
E depends only on the spans of U and V. So orthonormal Schur vectors stand in for the eigenvectors, which
may be complex, ill-conditioned or missing, and the three differ in V alone.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jddvi._base import varying
from jddvi._base.checks import check_count
from jddvi._base.numerics import divide, matmul, norm, unit_roundoff
from jddvi.deflation.basis import initial_basis, normalize, project_out
from jddvi.deflation.eigensolver import Eigensolver, Matvec
from jddvi.deflation.low_rank import LowRank

KINDS = ("schur", "wielandt", "hotelling")


def check_options(rank: object, kind: object, eigensolver: object) -> None:
    """Refuse options that `build` cannot use."""
    check_count(rank, "rank")
    if kind not in KINDS:
        raise ValueError(f"deflation must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    if isinstance(eigensolver, type | str):
        raise TypeError(f"eigensolver must be an instance, QRIteration() or Arnoldi(), not {eigensolver!r}")


def build(
    matvec: Matvec,
    num_states: int,
    dtype: DTypeLike,
    *,
    rank: int,
    kind: str,
    eigensolver: Eigensolver,
    stochastic: bool = True,
) -> tuple[LowRank, Array]:
    """The deflation of a matrix, given as a `Partial`, and the products that it took.

    If the matrix is `stochastic`, the constant vector is a known eigenvector.
    """
    basis, used = initial_basis(rank, num_states, dtype), jnp.int32(0)
    num_unknown = len(basis) - stochastic
    if num_unknown:
        basis, used = eigensolver.dominant_subspace(matvec, basis, int(stochastic))
    deflation = schur(matvec, basis, stochastic=stochastic)
    used += num_unknown + _may_split(basis)
    if kind == "wielandt":
        deflation = wielandt(deflation)
    elif kind == "hotelling":
        left_basis, more = eigensolver.dominant_subspace(Partial(_transposed, matvec), basis, 0)
        deflation, used = hotelling(deflation, left_basis), used + more
    return deflation, used


def rank_one(num_states: int, dtype: DTypeLike) -> LowRank:
    """E = 1vᵀ with v uniform, which deflates the chain of every policy."""
    constant = initial_basis(1, num_states, dtype)
    return LowRank(constant, jnp.ones((1, 1), dtype), constant)


def schur(matvec: Matvec, basis: Array, *, stochastic: bool = True) -> LowRank:
    """Schur's deflation: V = U, and T = UᵀPU in full, since a complex pair needs its 2×2 block.

    If the last row of the basis is half of a complex pair, it is left out. Both halves have one modulus,
    so ρ(P − E) is still |λ_{s+1}|. If P is `stochastic`, the first row must be the constant vector.
    """
    if stochastic and len(basis) == 1:
        return rank_one(basis.shape[1], basis.dtype)
    known = int(stochastic)
    images = basis.at[known:].set(jax.vmap(matvec)(basis[known:]))
    if _may_split(basis):
        split = _is_half_of_pair(matvec, *lax.stop_gradient((basis, images[-1])))
        dropped = (split & (jnp.arange(len(basis)) == len(basis) - 1))[:, None]
        basis, images = jnp.where(dropped, 0, basis), jnp.where(dropped, 0, images)
    block = matmul(basis, images.T)
    if stochastic:  # P1 = 1 exactly; 1/(1 − γ) would magnify any rounding here
        block = block.at[:, 0].set(0).at[0, 0].set(1)
    return LowRank(basis, block, basis)


def wielandt(orthogonal: LowRank) -> LowRank:
    """Wielandt's deflation, from Schur's: Vᵀx depends only on the mean of x and on x at s − 1 states.

    The paper allows any V with VᵀU = I, and the shortest such V gives Schur's deflation again. This is
    the classical choice instead: pivot states, each where what is left of the basis is largest.
    """
    basis = orthogonal.right
    if len(basis) == 1:
        return orthogonal
    states = jnp.arange(basis.shape[1])

    def pivot(rest: Array, _: None) -> tuple[Array, Array]:
        probe = (states == jnp.argmax(jnp.sum(rest * rest, axis=0))).astype(rest.dtype)
        column = matmul(rest, probe)
        return rest - jnp.outer(divide(column, matmul(column, column)), matmul(column, rest)), probe

    probes = varying.scan(pivot, lax.stop_gradient(basis[1:]), length=len(basis) - 1)[1]
    return _oblique(orthogonal, jnp.concatenate([basis[:1], probes]))


def hotelling(orthogonal: LowRank, left_basis: Array) -> LowRank:
    """Hotelling's deflation, from Schur's: V spans the left eigenvectors, so that E commutes with P."""
    return _oblique(orthogonal, left_basis)


def _oblique(orthogonal: LowRank, tests: Array) -> LowRank:
    """Replace V = U by the V in the span of the rows of `tests` that has VᵀU = I.

    A direction of U that is orthogonal to all of them keeps its V = U. That happens if the rank splits a
    repeated eigenvalue and the two subspaces hold different copies of it.
    """
    basis = orthogonal.right
    tests = jnp.where(jnp.any(basis != 0, axis=1, keepdims=True), tests, 0)
    overlap = matmul(tests, basis.T)
    gram = matmul(overlap.T, overlap)
    ridge = unit_roundoff(gram.dtype) ** (2 / 3) * jnp.eye(len(gram), dtype=gram.dtype)
    tilt = matmul(jnp.linalg.solve(gram + ridge, overlap.T), project_out(basis, tests))
    return orthogonal.replace(left=basis + project_out(basis, tilt))


def _may_split(basis: Array) -> bool:
    return 1 < len(basis) < basis.shape[1]


def _is_half_of_pair(matvec: Matvec, basis: Array, last_image: Array) -> Array:
    """Whether P has complex eigenvalues on the plane of the last row and what its image adds."""
    rest = project_out(basis, last_image)
    partner = normalize(rest)
    a, c = matmul(basis[-1], last_image), norm(rest)
    b, d = matmul(jnp.stack([basis[-1], partner]), matvec(partner))
    return (a - d) ** 2 + 4 * b * c < -(unit_roundoff(basis.dtype) ** 0.5)


def _transposed(matvec: Matvec, y: Array) -> Array:
    return varying.transposed(matvec, y, like=jnp.zeros_like(y))
