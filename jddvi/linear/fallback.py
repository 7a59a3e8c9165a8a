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
from jddvi.linear.elimination import Elimination
from jddvi.linear.iteration import Iteration
from jddvi.linear.search import Improvement, Step

# Shares that are proven only to the usual error are worth an elimination, if the dtype can prove less.
STRICTNESS = {np.dtype(np.float32): 1.0, np.dtype(np.float64): 1e-3}


class Fallback(LinearSolver):
    """Elimination is tried once the iteration has cost about as much, so neither wastes much of the time.

    Attributes:
        product_work: the work of an elimination that takes as long as a product.
        helps_searches: whether `improve` may eliminate too.
        needs_elimination: whether the iteration is known to fail.
    """

    elimination: Elimination
    product_work: ArrayLike
    helps_searches: bool = static()
    needs_elimination: Array | np.bool_ = np.False_

    @property
    def is_exact(self) -> Array:
        return jnp.asarray(self.needs_elimination)

    def exact_if(self, condition: Array) -> "Fallback":
        return self.replace(needs_elimination=condition)

    def improve(self, step: Step, corrector: Corrector) -> Improvement:
        values, used, _ = iterated = Iteration().improve(step, corrector)
        if not self.helps_searches:
            return iterated
        elimination = self.elimination.replace(most_work=self.product_work * used.astype(np.float32))
        exact, more, _ = elimination.improve(step._replace(is_over=used < step.budget), corrector)
        return Improvement(jnp.where((more > 0) & jnp.isfinite(exact).all(), exact, values), used + more)

    def until(
        self, chain: PolicyOperator, stopped: Array, rhs: Array, trusted: Array, transposed: bool
    ) -> Array:
        return self._in_turn(
            lambda solver, trusted: solver.until(chain, stopped, rhs, trusted, transposed),
            trusted,
            chain.dtype,
        )

    def limit(self, chain: PolicyOperator, start: Array, trusted: Array) -> Limit:
        return self._in_turn(
            lambda solver, trusted: solver.limit(chain, start, trusted), trusted, chain.dtype
        )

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
        """Iterate briefly, then eliminate, and then iterate to the end, until the first result is not NaN."""
        brief = jnp.asarray(self.elimination.most_work / self.product_work).astype(np.int32)  # type: ignore[operator]

        strictness = STRICTNESS[dtype]

        def is_due(result: T) -> Array:
            return trusted & jnp.isnan(jax.tree.leaves(result)[0]).any()

        def attempt(carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
            is_first, goes_on, _ = carry
            result = solve(
                select(is_first, Iteration(brief, strictness), Iteration()),
                goes_on & trusted & ~self.is_exact,
            )
            eliminates = is_first & is_due(result)
            result = when(eliminates, lambda: solve(self.elimination, eliminates), otherwise=result)
            return jnp.array(False), is_first & is_due(result), result

        shapes = jax.eval_shape(solve, Iteration(), trusted)
        start = jnp.array(True), jnp.array(True), jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return varying.while_loop(lambda carry: carry[1], attempt, start)[2]
