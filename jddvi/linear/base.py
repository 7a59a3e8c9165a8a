"""What a linear solver is."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jddvi._base.pytree import PyTree
from jddvi.bellman import PolicyOperator
from jddvi.deflation.adaptive import System
from jddvi.linear.search import Improvement, Step

Pair = tuple[Array, Array]
Corrector = Callable[[System, Array, Array, Array], Pair]  # as `reduce_residual`


class Limit(NamedTuple):
    """Where a chain spends its time in the long run.

    Attributes:
        shares: μP*, for the initial distribution μ.
        roots: (S,), one state of each closed class.
        is_exact: whether elimination found them.
    """

    shares: Array
    roots: Array
    is_exact: Array


class LinearSolver(PyTree, abc.ABC):
    """Solves with I − P for a policy's chain P, whose rows it normalises, or with the transpose of that.

    P* is the chain's Cesàro limit, and D = Σ_t (P^t − P*) its deviation matrix. No result has a derivative.
    One that is not found, or not `trusted` to be worth the search, is NaN.
    """

    @abc.abstractmethod
    def improve(self, step: Step, corrector: Corrector) -> Improvement:
        """The next values of a `Search`. An iteration uses `corrector`."""

    @abc.abstractmethod
    def until(
        self, chain: PolicyOperator, stopped: Array, rhs: Array, trusted: Array, transposed: bool
    ) -> Array:
        """x = rhs + γPx, without the rows and columns of the `stopped` states, which the chain must reach."""

    @abc.abstractmethod
    def limit(self, chain: PolicyOperator, start: Array, trusted: Array) -> Limit:
        """The long run from the distribution `start`."""

    @abc.abstractmethod
    def split(
        self, chain: PolicyOperator, vector: Array, trusted: Array, transposed: bool, tolerance: float
    ) -> Pair:
        """P* and D times a vector. Rely on them only if a `limit` is finite, and `exact_if` it is exact.

        The second is NaN if the rounding of the vector may change it by `tolerance` times its size.
        """

    def exact_if(self, condition: Array) -> "LinearSolver":
        """The solver for a chain on which, if `condition`, a small residual is known to prove nothing."""
        return self

    def stages(self, dtype: np.dtype) -> tuple["LinearSolver", ...]:
        """The solvers that this one tries in turn. Outside `jit`, only those that are needed compile."""
        return (self,)

    @property
    @abc.abstractmethod
    def is_exact(self) -> Array | bool:
        """Whether it is sure to eliminate."""

    @property
    def places(self) -> Array | None:
        """(S,), a numbering in which neighbours are near each other, if it has one."""
        return None
