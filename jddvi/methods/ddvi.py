"""Deflated Dynamics Value Iteration, with a deflation that is computed before the first step."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jddvi._base.checks import POSITIVE, check_floats, setting
from jddvi._base.pytree import PyTree, static
from jddvi.bellman import Operator, PolicyOperator
from jddvi.deflation import constructions
from jddvi.deflation.eigensolver import Eigensolver
from jddvi.deflation.low_rank import LowRank, Resolvent
from jddvi.deflation.qr_iteration import QRIteration
from jddvi.methods.base import State, require_policy


class DDVIState(State):
    """The state of `DDVI`.

    Attributes:
        deflation: E.
        resolvent: (I − αγE)⁻¹.
        centered: the values less `offset`. Iterating on these keeps rounding proportional to the spread of
            the values instead of their size.
        offset: about the mean of the values.
    """

    deflation: LowRank
    resolvent: Resolvent
    centered: Array
    offset: Array

    @property
    def eigenvalues(self) -> Array:
        """The deflated eigenvalues, complex, by falling modulus, and then zeros for any rank not in use."""
        return self.deflation.eigenvalues

    @classmethod
    def start(
        cls, operator: Operator, values: Array, alpha: Array, deflation: LowRank, used: Array, **more: Array
    ) -> Self:
        """The state before the first step, after `used` products."""
        values = jnp.asarray(values, operator.dtype)
        resolvent = deflation.resolvent(alpha * operator.discount)
        return cls(values, operator.empty_backup(), used, deflation, resolvent, *_centered(values), **more)

    def advanced(self, operator: Operator, alpha: Array) -> Self:
        """The state after V ← V + α (I − αγE)⁻¹ (TV − V)."""
        backup = operator.backup(self.centered)
        residual = backup.residual - (1 - operator.discount) * self.offset
        centered, shift = _centered(self.centered + alpha * self.resolvent(residual))
        offset = self.offset + shift
        return self.replace(
            values=centered + offset,
            backup=backup,
            num_matvecs=self.num_matvecs + operator.cost,
            centered=centered,
            offset=offset,
        )


class DDVI(PyTree):
    """Deflated Dynamics Value Iteration. With E the deflation of the s largest eigenvalues of P^π,

        V ← V + α (I − αγE)⁻¹ (TV − V),

    which is the paper's iteration on W and V. At α = 1 the error falls by a factor of `|γλ_{s+1}|` in each
    step. An inexact E can make it diverge; `solve` and `evaluate` then rescue it, and `trace` does not.

    At rank 1, E = 1vᵀ with v uniform. That needs no eigensolver and suits every policy, so it solves control
    problems too. Higher ranks and Hotelling's deflation only evaluate policies; for control, pass them to
    `PolicyIteration`.

    Attributes:
        rank: s, of which at most the number of states is used. If it splits a complex pair, the pair is
            left in P, which does not change the rate.
        alpha: the relaxation α > 0. The paper proves its rates for α ≤ 1.
        deflation: "schur", "wielandt" or "hotelling". The last runs the eigensolver on the transpose too.
        eigensolver: `QRIteration()` or `Arnoldi()`. Its matrix-vector products count in `num_matvecs`.

    Raises:
        TypeError: if `eigensolver` is a class or a string, and not an instance.
        ValueError: if `rank` is not a positive integer, `alpha` is not positive, or `deflation` is unknown.

    Example:
        The true values are 9 and 10. Two steps of value iteration would give 0.9 and 1.9.

        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> print(jddvi.trace(mdp, method=jddvi.DDVI(), num_steps=2).history[-1].round())
        [ 9. 10.]
    """

    rank: int = static(default=1)
    alpha: Array | float = 1.0
    deflation: str = static(default="schur")
    eigensolver: Eigensolver = dataclasses.field(default_factory=QRIteration)

    def __post_init__(self) -> None:
        constructions.check_options(self.rank, self.deflation, self.eigensolver)
        check_floats(self, alpha=POSITIVE)

    def init(self, operator: Operator, values: Array) -> DDVIState:
        return DDVIState.start(
            operator, values, setting(self, "alpha", operator.dtype), *self._deflate(operator)
        )

    def step(self, operator: Operator, state: DDVIState) -> DDVIState:
        return state.advanced(operator, setting(self, "alpha", operator.dtype))

    def _deflate(self, operator: Operator) -> tuple[LowRank, Array]:
        if self.rank == 1 and self.deflation != "hotelling":
            return constructions.rank_one(operator.num_states, operator.dtype), jnp.int32(0)
        kind = "" if self.deflation == "schur" else f", deflation={self.deflation!r}"
        return constructions.build(
            Partial(PolicyOperator.matvec, require_policy(operator, f"DDVI(rank={self.rank}{kind})")),
            operator.num_states,
            operator.dtype,
            rank=self.rank,
            kind=self.deflation,
            eigensolver=self.eigensolver,
        )


def _centered(values: Array) -> tuple[Array, Array]:
    mean = lax.stop_gradient(values.mean())
    return values - mean, mean
