"""Linear solves by adaptive deflation, from products alone. docs/linear-solvers.md has the proof."""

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
        equation = _Linear.of(chain, None, transposed)

        def solve(last: Array, is_passing: Array) -> tuple[Array, Array]:
            rhs, start = jnp.where(is_passing, vector - last, 0), jnp.where(is_passing, 0, last)
            return (self._solve(equation, rhs, start, trusted)[0],) * 2

        # The limit is found twice. The first stops at the rounding of the vector, which may be far larger.
        _, lasting, passing = varying.scan(solve, vector, np.array([False, False, True]))[1]
        return lasting, passing

    def limit(self, chain: PolicyOperator, start: Array, trusted: Array) -> Limit:
        u = unit_roundoff(chain.dtype)
        tolerance = jnp.asarray(self.strictness * SHARES_ERROR[chain.dtype], chain.dtype)
        equation = _Linear.of(chain, None, transposed=True)
        raw, misplaced, change = self._iterate_shares(chain.transitions, equation, start, trusted, tolerance)
        is_found = jnp.isfinite(raw).all()
        roots = class_roots(chain.transitions, raw, is_found)
        shares = jnp.where(ancestors(chain.transitions.transposed(), roots), jnp.maximum(raw, 0), 0)
        shares *= divide(start.sum(), shares.sum())

        # A small residual proves nothing where mass hardly ever moves between two parts. Hitting times tell.
        most_time = tolerance / (8 * u)
        if chain.dtype == np.float32:  # whose rounding, times the steps to one state of many, is too much
            most_time = jnp.maximum(most_time, MOST_RETURNS * roots.sum(dtype=chain.dtype) / shares.max())
        to_roots, steps = _Linear.of(chain, roots, transposed=False), (~roots).astype(chain.dtype)
        times, excess = self._solve(to_roots, steps, _zeros_like(start), is_found, 1 / 8, most_time)
        image, longest = equation.image(shares), extremes(times)[1]
        rounding = (SUM_ROUNDINGS * u + chain.product_error) * image
        error = 2 * jnp.sum((jnp.abs(image - shares) + rounding) * times)
        error = divide(error, jnp.maximum(1 - excess - chain.product_error * longest, u))
        between_classes = jnp.where(roots.sum() > 1, misplaced + jnp.abs(shares - raw).sum(), 0)
        error = jnp.fmin(error, change) + between_classes
        is_proven = (error <= tolerance) & (longest <= most_time) & (excess < 1)
        return Limit(jnp.where(is_proven, shares, jnp.nan), roots, jnp.array(False))

    def _iterate_shares(
        self, chain: Product, equation: "_Linear", start: Array, trusted: Array, tolerance: Array
    ) -> tuple[Array, Array, Array]:
        """Up to three solves, in one loop so that they compile once. Returns the shares and two checks.

        If μ − shares = y(I − P) + residual, the classes' masses are off by at most that residual. In float32,
        the shares are also found again after half of the mass of a class is moved to its mode.
        """

        def solve(shares: Array, turn: Array) -> tuple[Array, Pair]:
            is_found = jnp.isfinite(shares).all() & (turn > 0)
            is_mode = is_found & (jnp.arange(len(shares)) == shares.argmax())
            leads_to_mode = ancestors(chain, is_mode)
            moved = jnp.where(leads_to_mode, shares / 2, 0)
            rhs = jnp.where(turn == 1, start - shares, 0)
            first = jnp.where(turn == 1, 0, shares - moved + jnp.where(is_mode, moved.sum(), 0))
            is_due = trusted & ((turn == 0) | (is_found & ((turn == 2) | ~leads_to_mode.all())))
            x, residual = self._solve(equation, rhs, first, is_due, jnp.where(turn == 1, tolerance / 4, 0))
            return jnp.where(turn == 0, x, shares), (residual, jnp.abs(x - shares).sum())

        turns = jnp.arange(3 if start.dtype == np.float32 else 2)
        shares, (residuals, changes) = varying.scan(solve, start, turns)
        return shares, residuals[1], changes[2] if len(turns) > 2 else jnp.array(np.inf, start.dtype)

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
