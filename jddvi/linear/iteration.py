"""Linear solves by adaptive deflation, from products alone. docs/undiscounted-bounds.md has the proofs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.numerics import MOST_STEPS, divide, extremes, magnitude, opaque_zeros, unit_roundoff
from jddvi._base.pytree import static
from jddvi.bellman import PolicyOperator
from jddvi.deflation.adaptive import System, reduce_residual
from jddvi.graph.reach import ancestors, class_roots
from jddvi.linear.base import Corrector, Limit, LinearSolver, Pair
from jddvi.linear.discounted import SUM_ROUNDINGS, inverse_row_sums
from jddvi.linear.search import Equation, Improvement, Linearization, Search, Step
from jddvi.transitions.base import Product

MOVING = 0.9  # the chance that the lazy chain takes a step
LEAST_GAP = 1000  # of 1 − γ, in roundings
SHARES_ERROR = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-6}  # summed over the states
MOST_RETURNS = 100  # in float32, the return times that a hitting time may last


class Lazy(Product):
    """A chain that sometimes stays put. It has the same limit, and no period."""

    chain: Product

    @property
    def dtype(self) -> np.dtype:
        return self.chain.dtype

    def expect(self, values: Array) -> Array:
        return MOVING * self.chain.expect(values) + (1 - MOVING) * values[None]


class Iteration(LinearSolver):
    """Each solve but `improve` fails after `most_products`. `strictness` scales the error of its shares."""

    most_products: ArrayLike = MOST_STEPS
    strictness: ArrayLike = 1.0

    @property
    def is_exact(self) -> bool:
        return False

    def exact_if(self, condition: Array) -> "Iteration":
        return self.replace(most_products=jnp.where(condition, -1, self.most_products))

    def improve(self, step: Step, corrector: Corrector = reduce_residual) -> Improvement:
        at, gap = step.at, jnp.maximum(step.gap, LEAST_GAP * unit_roundoff(step.gap.dtype))
        system = at.system.replace(discount=at.system.discount * (1 - gap))
        residual = at.residual - step.penalty * at.system.discount
        correction, used = corrector(system, residual, step.target, step.budget)
        return Improvement(at.values + correction, used)

    def until(
        self, chain: PolicyOperator, stopped: Array, rhs: Array, trusted: Array, transposed: bool
    ) -> Array:
        return self._solve(_Linear.of(chain, stopped, transposed), rhs, _zeros_like(rhs), trusted)[0]

    def split(
        self, chain: PolicyOperator, vector: Array, trusted: Array, transposed: bool, tolerance: float
    ) -> Pair:
        equation, zeros = _Linear.of(chain, None, transposed), _zeros_like(vector)
        lasting = self._solve(equation, zeros, vector, trusted)[0]
        return lasting, self._solve(equation, vector - lasting, zeros, trusted)[0]

    def limit(self, chain: PolicyOperator, start: Array, trusted: Array) -> Limit:
        equation, zeros = _Linear.of(chain, None, transposed=True), _zeros_like(start)
        shares = self._solve(equation, zeros, start, trusted)[0]
        is_found = jnp.isfinite(shares).all()
        roots = class_roots(chain.transitions, shares, is_found)
        is_recurrent = ancestors(chain.transitions.transposed(), roots)
        shares = jnp.where(is_recurrent, jnp.maximum(shares, 0), 0)
        shares *= divide(start.sum(), shares.sum())

        # A small residual proves nothing where mass hardly ever moves between two parts. Hitting times tell.
        u, tolerance = (
            unit_roundoff(chain.dtype),
            jnp.asarray(self.strictness * SHARES_ERROR[chain.dtype], chain.dtype),
        )
        most_time = tolerance / (8 * u)
        if chain.dtype == np.float32:  # whose rounding, times the steps to one state of many, is too much
            most_time = jnp.maximum(most_time, MOST_RETURNS * roots.sum() / shares.max())
        to_roots, steps = _Linear.of(chain, roots, transposed=False), (~roots).astype(chain.dtype)
        times, excess = self._solve(to_roots, steps, zeros, is_found, enough=1 / 8, most=most_time)
        image, longest = equation.image(shares), extremes(times)[1]
        rounding = (SUM_ROUNDINGS * u + chain.product_error) * image
        error = 2 * jnp.sum((jnp.abs(image - shares) + rounding) * times)
        is_proven = error <= tolerance * (1 - excess - chain.product_error * longest)
        is_mixing = (longest <= most_time) & (excess < 1)
        if chain.dtype == np.float32:
            is_proven |= self._is_found_again(equation, shares, is_mixing & ~is_proven)
        # If μ − shares = y(I − P), then each closed class has the right share of the mass.
        has_classes = is_mixing & is_proven & (roots.sum() > 1)
        misplaced = self._solve(equation, start - shares, zeros, has_classes, enough=tolerance / 2)[1]
        is_proven &= is_mixing & (~has_classes | (misplaced <= tolerance))
        return Limit(jnp.where(is_proven, shares, jnp.nan), roots, jnp.array(False))

    def _is_found_again(self, equation: "_Linear", shares: Array, trusted: Array) -> Array:
        """Whether the shares come back when half of their mass is moved to the mode of its class."""
        is_mode = jnp.arange(len(shares)) == shares.argmax()
        moved = jnp.where(ancestors(equation.system.matrix, is_mode & trusted), shares / 2, 0)
        other = self._solve(equation, _zeros_like(shares), shares - moved + moved.sum() * is_mode, trusted)[0]
        return jnp.abs(other - shares).sum() <= SHARES_ERROR[shares.dtype]

    @jax.jit  # its calls then share one trace
    def _solve(
        self,
        equation: "_Linear",
        rhs: Array,
        start: Array,
        trusted: Array,
        enough: ArrayLike = 0,
        most: ArrayLike = np.inf,
    ) -> Pair:
        """Correct `start` until the residual is small `enough`, or only rounding. Returns x and its residual.

        It fails once x exceeds `most`. The corrections change nothing in the null space of I − M.
        """
        # Where long sums leave more than usual, that is still as good as a direct solve.
        allowed = (SUM_ROUNDINGS + 4 * len(rhs) ** 0.5) / 4

        def gives_up(search: Search) -> Array:
            is_near = (search.size <= allowed * search.rounding) & (search.idle_steps > 0)
            is_spent = (search.num_matvecs > self.most_products) | (magnitude(search.values) > most)
            return is_near | is_spent | search.has_lost_patience

        first = Search.start(varying.vary(start, varying.varying_axes(rhs)), is_over=~trusted)
        equation = equation.replace(rhs=rhs, start_size=equation.system.measure(start))
        search = first.advance(
            equation, lambda s: jnp.maximum(2 * s.rounding, enough), gives_up, self.improve
        )
        is_found = search.size <= jnp.maximum(allowed * search.rounding, enough)
        return jnp.where(is_found, search.best, jnp.nan), search.size + search.rounding


class _Linear(Equation):
    """x = rhs + Mx, where M is the matrix of `system` with its rows or, if transposed, its columns scaled."""

    system: System
    factors: Array
    may_cycle: bool = static()
    rhs: Array | None = None
    start_size: Array | float = 0.0  # it sets the rounding where the solution itself is 0

    @classmethod
    def of(cls, chain: PolicyOperator, stopped: Array | None, transposed: bool) -> "_Linear":
        matrix = chain.transitions.transposed() if transposed else chain.transitions
        moves = jnp.ones((), chain.dtype) if stopped is None else (~stopped).astype(chain.dtype)
        return cls(System(matrix, moves, transposed), inverse_row_sums(chain), stopped is None)

    @property
    def num_actions(self) -> int:
        return 1

    def image(self, x: Array) -> Array:
        system = self.system
        return system.matvec(self.factors * x) if system.transposed else self.factors * system.matvec(x)

    def linearize(self, search: Search) -> Linearization:
        values, faults = search.values, search.faults
        assert self.rhs is not None
        system, residual = self.system, self.rhs + self.image(values) - values
        scale = jnp.maximum(system.measure(values), self.start_size) + system.measure(self.rhs)
        rounding = 4 * unit_roundoff(values.dtype) * scale
        size = system.measure(residual)
        if self.may_cycle:
            system, residual = system.replace(matrix=Lazy(system.matrix)), MOVING * residual
        return Linearization(values, residual, system, size, rounding, faults)


def _zeros_like(x: Array) -> Array:
    return varying.vary(opaque_zeros(len(x), x.dtype), varying.varying_axes(x))
