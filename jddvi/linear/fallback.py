"""Iteration, with elimination for the chains that it is too slow for or cannot prove right."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.numerics import select
from jddvi._base.pytree import static
from jddvi._base.types import T
from jddvi.bellman import PolicyOperator
from jddvi.linear.base import Corrector, Limit, LinearSolver, Pair
from jddvi.linear.iteration import Iteration
from jddvi.linear.search import Improvement, Step
from jddvi.linear.sparse import SparseElimination

# Shares that are proven only to the usual error are worth an elimination, if the dtype can prove less.
STRICTNESS = {np.dtype(np.float32): 1.0, np.dtype(np.float64): 1e-3}
SEARCH_PRODUCTS = 32  # that an elimination may cost in a step of a search


class Fallback(LinearSolver):
    """Elimination is tried once the iteration has cost about as much, so neither wastes much of the time.

    Attributes:
        product_work: the work of an elimination that takes as long as a product.
        may_not_fit: whether the elimination may need more than it is allowed.
        needs_elimination: whether the iteration is known to fail.
    """

    elimination: SparseElimination
    product_work: ArrayLike
    may_not_fit: bool = static()
    needs_elimination: Array | np.bool_ = np.False_

    @property
    def is_exact(self) -> Array:
        return jnp.asarray(self.needs_elimination)

    def exact_if(self, condition: Array) -> "Fallback":
        return self.replace(needs_elimination=condition)

    def stages(self, dtype: np.dtype) -> tuple[LinearSolver, ...]:
        brief = (self.elimination.most_work / self.product_work).astype(np.int32)  # type: ignore
        return Iteration(brief, STRICTNESS[dtype]), self.elimination, *[Iteration()] * self.may_not_fit

    def improve(self, step: Step, corrector: Corrector) -> Improvement:
        """Only a narrow chain is eliminated. On a wide one, exact steps among inexact ones loosen bounds."""
        values, used, _ = Iteration().improve(step, corrector)
        elimination = self.elimination.replace(most_work=SEARCH_PRODUCTS * self.product_work)
        exact, more, _ = elimination.improve(step._replace(is_over=used < step.budget), corrector)
        return Improvement(jnp.where((more > 0) & jnp.isfinite(exact).all(), exact, values), used + more)

    def until(
        self, chain: PolicyOperator, stopped: Array, rhs: Array, trusted: Array, transposed: bool
    ) -> Array:
        return self._in_turn(
            lambda solver, due: solver.until(chain, stopped, rhs, due, transposed), trusted, chain.dtype
        )

    def limit(self, chain: PolicyOperator, start: Array, trusted: Array) -> Limit:
        return self._in_turn(lambda solver, due: solver.limit(chain, start, due), trusted, chain.dtype)

    def split(
        self, chain: PolicyOperator, vector: Array, trusted: Array, transposed: bool, tolerance: float
    ) -> Pair:
        iterated = Iteration().split(chain, vector, trusted & ~self.is_exact, transposed, tolerance)
        return when(
            trusted & self.is_exact,
            lambda: self.elimination.split(chain, vector, trusted & self.is_exact, transposed, tolerance),
            otherwise=iterated,
        )

    def _in_turn(self, solve: Callable[[LinearSolver, Array], T], trusted: Array, dtype: np.dtype) -> T:
        """Iterate briefly, then eliminate, and then iterate to the end, until a result is not NaN."""
        first = self.stages(dtype)[0]

        def has_failed(result: T) -> Array:
            return trusted & jnp.isnan(jax.tree.leaves(result)[0]).any()

        def attempt(carry: tuple[Array, Array, T | None]) -> tuple[Array, Array, T]:
            is_first, is_due, _ = carry
            result = solve(select(is_first, first, Iteration()), is_due & ~self.is_exact)
            eliminates = is_first & has_failed(result)
            result = when(eliminates, lambda: solve(self.elimination, eliminates), otherwise=result)
            return jnp.array(False), is_first & has_failed(result), result

        if not self.may_not_fit:
            return attempt((jnp.array(True), trusted, None))[2]
        unknown = jax.tree.map(
            lambda x: jnp.full(x.shape, np.nan, x.dtype), jax.eval_shape(solve, first, trusted)
        )
        return varying.while_loop(lambda carry: carry[1], attempt, (jnp.array(True), trusted, unknown))[2]  # type: ignore
