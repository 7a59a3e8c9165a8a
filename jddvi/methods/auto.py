"""What AutoPI and AutoQR share: DDVI that raises its own rank.

The paper's differences w = W^{k+1} − W^k are α times the residuals TV − V, and are the iterates of a power
iteration on what E has left of P. Once they settle, they show its largest eigenvalue.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.checks import POSITIVE, check_count, check_floats, setting
from jddvi._base.numerics import divide, matmul, norm, select, unit_roundoff
from jddvi._base.pytree import PyTree, static
from jddvi.bellman import Operator, PolicyOperator
from jddvi.deflation.basis import normalize
from jddvi.deflation.constructions import rank_one
from jddvi.deflation.low_rank import LowRank
from jddvi.deflation.settling import settled_dimension
from jddvi.methods.base import require_policy
from jddvi.methods.ddvi import DDVIState

CONFIRMATION = 20  # a new direction must be invariant to within this multiple of `tol`


class AutoState(DDVIState):
    """The state of `AutoPI` and `AutoQR`. The first `rank` of its `eigenvalues` are deflated so far.

    Attributes:
        rank: s, the rows of `deflation` that are in use.
        differences: the last three residuals, oldest first.
        age: the steps since the rank was last raised, or a direction turned down.
    """

    rank: Array
    differences: Array
    age: Array


class Extension(NamedTuple):
    """One or two new directions Q, orthonormal and orthogonal to U, with PQ ≈ UG + QB.

    Attributes:
        vectors: Qᵀ, (2, S). For one direction the second row is zero.
        coupling: G, (max_rank, 2).
        block: B, (2, 2).
        slots: (max_rank, 2); a product with it moves two rows to the first free ones of E.
    """

    vectors: Array
    coupling: Array
    block: Array
    slots: Array


class AutoDDVI(PyTree):
    """The loop of both methods. They differ in how a new direction joins E."""

    max_rank: int = static(default=8)
    alpha: Array | float = 0.99
    min_steps: int = static(default=20)
    tol: Array | float = 1e-4

    def __post_init__(self) -> None:
        check_count(self.max_rank, "max_rank")
        check_count(self.min_steps, "min_steps", minimum=0)
        check_floats(self, alpha=POSITIVE, tol=POSITIVE)

    def init(self, operator: Operator, values: Array) -> AutoState:
        require_policy(operator, f"{type(self).__name__}()")
        size, dtype, zero = operator.num_states, operator.dtype, jnp.int32(0)
        constant = rank_one(size, dtype)
        spare = min(self.max_rank, size) - 1
        rows = jnp.pad(constant.right, ((0, spare), (0, 0)))
        deflation = LowRank(rows, jnp.pad(constant.block, (0, spare)), rows)
        return AutoState.start(
            operator,
            values,
            jnp.ones((), dtype),
            deflation,
            zero,
            rank=jnp.int32(1),
            differences=jnp.zeros((3, size), dtype),
            age=zero,
        )

    @jax.jit  # or a loop in Python would compile the branches anew at each step
    def step(self, operator: PolicyOperator, state: AutoState) -> AutoState:
        state = state.advanced(operator, self._alpha(operator, state.rank))
        differences = jnp.concatenate([state.differences[1:], state.backup.residual[None]])
        state = state.replace(differences=differences, age=state.age + 1)

        is_due = (state.age >= max(self.min_steps, 3)) & (state.rank < len(state.deflation.block))
        frozen = lax.stop_gradient((state, setting(self, "tol", operator.dtype)))
        count = varying.cond(is_due, _num_settled, lambda *_: jnp.int32(0), *frozen)
        branches = type(self)._raise_rank, lambda _, __, state, ___: state
        return varying.cond(count > 0, *branches, self, operator, state, count)

    def _extend(self, deflation: LowRank, new: Extension) -> LowRank:
        raise NotImplementedError

    def _alpha(self, operator: Operator, rank: Array) -> Array:
        """As in the paper, the exact deflation of rank 1 runs with α = 1."""
        return jnp.where(rank > 1, setting(self, "alpha", operator.dtype), 1)

    def _raise_rank(self, operator: PolicyOperator, state: AutoState, count: Array) -> AutoState:
        """Add the `count` settled directions to E, if a product with each confirms it."""
        new, misfit = _extension(operator, state, count)
        tol = lax.stop_gradient(setting(self, "tol", operator.dtype))
        # The differences also settle on the errors of an inexact E, once those are all that is left.
        confirmed = misfit < jnp.minimum(CONFIRMATION * tol, jnp.sqrt(tol))
        deflation = self._extend(state.deflation, select(confirmed, new, jax.tree.map(jnp.zeros_like, new)))
        rank = state.rank + jnp.where(confirmed, count, 0)
        return state.replace(
            deflation=deflation,
            resolvent=deflation.resolvent(self._alpha(operator, rank) * operator.discount),
            rank=rank,
            age=jnp.int32(0),
            num_matvecs=state.num_matvecs + 2,
        )


def _num_settled(state: AutoState, tol: Array) -> Array:
    """How many new directions the differences show, and E has room for."""
    iterates = _outside(state.deflation, state.differences)
    scale = jnp.abs(iterates).max()
    iterates, u = divide(iterates, scale), unit_roundoff(iterates.dtype)
    size = norm(divide(jnp.abs(state.centered) + jnp.abs(state.backup.residual), scale))
    count = settled_dimension(iterates, 2 * u * size, tol)
    has_converged = norm(iterates[-1]) <= 8 * u * norm(divide(state.values, scale))
    return jnp.where(has_converged | (state.rank + count > len(state.deflation.block)), 0, count)


def _extension(operator: PolicyOperator, state: AutoState, count: Array) -> tuple[Extension, Array]:
    """The last `count` differences as new directions, and how far from invariant they are."""
    deflation, pair = state.deflation, jnp.arange(2, dtype=jnp.int32)
    latest = jnp.where((pair < count)[:, None], state.differences[:0:-1], 0)
    latest = divide(latest, lax.stop_gradient(jnp.abs(latest).max()))
    first, second = _outside(deflation, _outside(deflation, latest))
    first = normalize(first)
    vectors = jnp.stack([first, normalize(second - matmul(first, second) * first)])

    images = jax.vmap(operator.matvec)(vectors)
    coupling, block = matmul(deflation.left, images.T), matmul(vectors, images.T)
    misfit = norm(images - matmul(coupling.T, deflation.right) - matmul(block.T, vectors))
    slots = jnp.arange(len(coupling), dtype=jnp.int32)[:, None] == (state.rank + pair)[None]
    return Extension(vectors, coupling, block, slots.astype(vectors.dtype)), misfit


def _outside(deflation: LowRank, rows: Array) -> Array:
    """The part of each row that is orthogonal to U. Both methods keep V in the span of U."""
    return rows - matmul(matmul(rows, deflation.left.T), deflation.right)
