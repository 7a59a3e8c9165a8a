"""Elimination without subtraction (see `factors.py`) on a full matrix, for small chains.

Its steps are vector operations, so it suits batches and accelerators, and needs no order of the states.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.numerics import divide, extremes, matmul, take, unit_roundoff
from jddvi._base.scalar_loops import fold_ahead, read
from jddvi.bellman import PolicyOperator
from jddvi.linear.base import Corrector, Limit, LinearSolver, Pair
from jddvi.linear.direct import evaluate, least_pivot
from jddvi.linear.search import Evaluation, Improvement, Step


class DenseElimination(LinearSolver):
    """Its work grows as the cube of the states."""

    @property
    def is_exact(self) -> bool:
        return True

    def improve(self, step: Step, corrector: Corrector) -> Improvement:
        def invert(policy: Evaluation, gap: Array) -> Callable[[Array], Array]:
            probs = policy.chain.to_dense()[:, 0]
            probs = probs if policy.exit_states is None else take(probs, policy.exit_states)
            return Factors.of(probs, policy.stops, gap).solve

        unchanged = Improvement(step.at.values, jnp.int32(0), jnp.zeros_like(step.gap))
        return when(~step.is_over, lambda: evaluate(step, invert), otherwise=unchanged)

    def until(
        self, chain: PolicyOperator, stopped: Array, rhs: Array, trusted: Array, transposed: bool
    ) -> Array:
        factors = Factors.of(chain.transitions.to_dense()[:, 0], stopped, 1 - chain.discount)
        x, is_sound = factors.solve(rhs, transposed), extremes(factors.pivots)[0] >= least_pivot(chain.dtype)
        return jnp.where(trusted & is_sound & jnp.isfinite(x).all(), x, jnp.nan)

    def limit(self, chain: PolicyOperator, start: Array, trusted: Array) -> Limit:
        found = LongRun.of(chain.transitions.to_dense()[:, 0])
        shares = jnp.where(trusted, matmul(matmul(start, found.absorption), found.shares), jnp.nan)
        return Limit(shares, found.roots & jnp.isfinite(shares), jnp.array(True))

    def split(
        self, chain: PolicyOperator, vector: Array, trusted: Array, transposed: bool, tolerance: float
    ) -> Pair:
        found = LongRun.of(chain.transitions.to_dense()[:, 0])
        lasting, passing = (matmul(x.T if transposed else x, vector) for x in found.matrices())
        is_accurate = unit_roundoff(chain.dtype) * found.visits.sum(axis=1).max() <= tolerance
        passing = jnp.where(vector.any(), jnp.where(is_accurate, passing, jnp.nan), 0)
        return jnp.where(trusted, lasting, jnp.nan), jnp.where(trusted, passing, jnp.nan)


class Factors(NamedTuple):
    """I − P = (D − L) D⁻¹ (D − U). L and U are the triangles of `table`, and D has the `pivots`."""

    table: Array
    pivots: Array

    @classmethod
    def of(cls, probs: Array, stopped: Array, gap: ArrayLike) -> "Factors":
        """For (1 − gap)P, without the rows and the columns of the `stopped` states."""
        probs = jnp.where(stopped[:, None], 0, (1 - gap) * divide(probs, probs.sum(axis=1, keepdims=True)))
        leak = jnp.where(stopped, 1, gap + jnp.where(stopped[None], probs, 0).sum(axis=1))
        to_sink = jnp.concatenate([jnp.where(stopped[None], 0, probs), leak[:, None]], axis=1)
        i, j = np.arange(len(probs), dtype=np.int32)[:, None], np.arange(len(probs) + 1, dtype=np.int32)[None]

        def peek(k: Array, table: Array) -> Pair:
            column, row = read(table, k, axis=1)[:, None], jnp.where(j > k, read(table, k)[None], 0)
            return jnp.where(i > k, column, 0), divide(row, _sum(row[0]))

        def eliminate(_: Array, seen: Pair, table: Array) -> Array:
            return table + seen[0] * seen[1]

        table = fold_ahead(jnp.int32(0), jnp.int32(len(probs) - 1), peek, eliminate, to_sink)
        return cls(table[:, :-1], jnp.where(j > i, table, 0).sum(axis=1))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """By substitution. An inverse would round each state apart, which ruins the differences of values."""
        triangles = -(self.table.T if transposed else self.table) / self.pivots[None]
        for lower in (True, False):  # no entry is positive, so what these subtract is added
            rhs = lax.linalg.triangular_solve(triangles, rhs, left_side=True, lower=lower, unit_diagonal=True)
        return rhs / self.pivots


class LongRun(NamedTuple):
    """The long run of a chain. Its `shares` are NaN if the dtype cannot hold the elimination.

    Attributes:
        absorption: (S, S), the chance that each state ends in the closed class of each root.
        shares: (S, S), in the row of each root the stationary distribution of its class.
        visits: (S, S), from each state to each other, before the chain reaches a root.
    """

    absorption: Array
    shares: Array
    visits: Array
    roots: Array

    @classmethod
    def of(cls, probs: Array) -> "LongRun":
        """For transition probabilities (S, S), with any closed classes and periods."""
        table, is_root = _eliminated(probs / probs.sum(axis=1, keepdims=True))
        identity = jnp.eye(len(probs), dtype=probs.dtype)
        absorption = jnp.where(is_root[None], jnp.where(is_root[:, None], identity, table), 0)
        returns = jnp.where(is_root[None], identity, table)
        shares = jnp.where(is_root[:, None], divide(returns, returns.sum(axis=1, keepdims=True)), 0)
        visits = jnp.where(is_root[:, None] | is_root[None], 0, table)
        return cls(absorption, jnp.where(jnp.isfinite(table).all(), shares, jnp.nan), visits, is_root)

    def matrices(self) -> Pair:
        """The limit P* and the deviation matrix D."""
        limit = matmul(self.absorption, self.shares)
        transient = jnp.eye(len(limit), dtype=limit.dtype) - limit
        return limit, matmul(transient, matmul(self.visits, transient))


def _eliminated(probs: Array) -> Pair:
    """Eliminate all states but one root in each closed class. Returns a table, and the roots.

    In the table, the column of an eliminated state holds the expected visits to it before the chain next
    reaches a root, and the column of a root holds the chance that it is the one reached.
    """
    states, tiny = jnp.arange(len(probs), dtype=jnp.int32), np.finfo(probs.dtype).tiny
    # Self-loops are left out until a state is eliminated, so that a row's sum is its pivot.
    stays = states[:, None] == states[None]

    def eliminate(_: Array, carry: Pair) -> Pair:
        table, is_left = carry
        leaving = jnp.where(is_left, matmul(table, is_left.astype(table.dtype)), 0)
        # The largest pivot comes first, so that the root lies where the chain stays longest.
        k, pivot = lax.argmax(leaving, 0, np.int32), extremes(leaving)[1]
        is_k = (states == k) & (pivot > 0)
        scale = jnp.where((pivot > 0) & (pivot < least_pivot(probs.dtype)), jnp.nan, divide(1, pivot))
        column, row = (jnp.where(is_k, 1, read(table, k, axis)) for axis in (1, 0))
        is_left &= ~is_k
        is_path = (column[:, None] != 0) & (row[None] != 0) & (pivot > 0) & ~(stays & is_left[None])
        through_k = jnp.where(is_path, jnp.maximum(column[:, None] * (scale * row)[None], tiny), 0)
        return jnp.where(is_k[:, None] | is_k[None], 0, table) + through_k, is_left

    start = jnp.where(stays, 0, probs), jnp.ones(len(probs), bool)
    return varying.fori_loop(1, len(probs), eliminate, start)


def _sum(x: Array) -> Array:
    """`x.sum()` in one kernel instead of two, which lets XLA run the elimination without its scheduler."""
    zero = x.dtype.type(0)
    both = lax.reduce((x, x), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), [0])
    return lax.optimization_barrier(both)[0]
