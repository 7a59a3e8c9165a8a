"""Linear solves with I − P for a chain with no discount, as JAX can differentiate and transpose them.

P* is the chain's Cesàro limit, and D = Σ_t (P^t − P*) its deviation matrix. A small chain gets both
by elimination, and a larger one their products by iteration. A solve that fails gives NaN.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.numerics import matmul, unit_roundoff
from jddvi._base.pytree import static
from jddvi.bellman import PolicyOperator
from jddvi.deflation.adaptive import System
from jddvi.graph.reach import ancestors
from jddvi.linear.discounted import SUM_ROUNDINGS, Pair, inverse_row_sums, solve_blocks
from jddvi.linear.elimination import MAX_STATES, LongRun
from jddvi.linear.search import Equation, Linearization, Search
from jddvi.mdp.episodes import zero_at
from jddvi.transitions.base import Product

_Arguments = tuple[PolicyOperator, Array, Array]

MOVING = 0.9  # the chance that the lazy chain takes a step


class Lazy(Product):
    """A chain that sometimes stays put. It has the same limit, and no period."""

    chain: Product

    @property
    def dtype(self) -> np.dtype:
        return self.chain.dtype

    def expect(self, values: Array) -> Array:
        return MOVING * self.chain.expect(values) + (1 - MOVING) * values[None]


def solve_until(chain: PolicyOperator, stopped: Array, rhs: Array, trusted: Array) -> Array:
    """x with x = rhs + Px, and x = rhs in the `stopped` states, which the chain must be sure to reach."""
    step = _normalized(chain)

    def solver(transposed: bool) -> Callable[[object, Array], Array]:
        def solve(_: object, rhs: Array) -> Array:
            return _Linear.of(chain, stopped, transposed).solve(rhs, jnp.zeros_like(rhs), trusted)

        return solve

    def matvec(x: Array) -> Array:
        return x - zero_at(stopped, step(zero_at(stopped, x)))

    known = jnp.where(stopped, rhs, 0)
    rest = lax.custom_linear_solve(matvec, zero_at(stopped, rhs + step(known)), solver(False), solver(True))
    return jnp.where(stopped, rhs, rest)


def deviation(chain: PolicyOperator, rewards: Array, trusted: Array) -> Array:
    """Dr: the relative values of these rewards."""
    return _limit_and_deviation(chain, rewards, trusted, transposed=False)[1]


def refined(chain: PolicyOperator, values: Array, trusted: Array) -> Array:
    """Iterated relative values h, as Dr + P*h if the chain is small. They keep their derivatives.

    Across a weak link, h can be far off with a small residual. For a larger chain, `limit` is then NaN.
    """
    if not _is_small(chain):
        return values
    assert chain.rewards is not None
    rewards, fixed = lax.stop_gradient((chain.rewards, values))
    return _solve_pair(chain, (rewards, fixed), trusted, transposed=False)[0] + (values - fixed)


@jax.jit
def limit(chain: PolicyOperator, start: Array, trusted: Array) -> Array:
    """μP*: the long-run share of time in each state, from the distribution μ."""
    shares = _limit(*varying.alike((chain, start, trusted)))
    if _is_small(chain):
        return shares
    is_confirmed = _is_confirmed(*lax.stop_gradient((chain, start, shares)))
    return shares * jnp.where(is_confirmed, 1, jnp.nan).astype(chain.dtype)


def class_of_mode(chain: PolicyOperator, shares: Array) -> tuple[Array, Array, Array]:
    """The most visited state, the states that lead to it, and those to which it leads."""
    is_mode = jnp.arange(len(shares)) == shares.argmax()
    return is_mode, ancestors(chain.transitions, is_mode), ancestors(chain.transitions.transposed(), is_mode)


def _is_confirmed(chain: PolicyOperator, start: Array, shares: Array) -> Array:
    """A small residual proves nothing where mass hardly ever moves between two parts. Another start tells."""
    is_mode, before, after = class_of_mode(chain, shares)
    is_recurrent = jnp.isfinite(shares).all() & (before | ~after).all()
    moved, even = jnp.where(before, shares / 2, 0), after.astype(chain.dtype)
    target = jnp.where(is_mode, 0.6, 0) + 0.4 * even / even.sum()
    other = _limit(*varying.alike((chain, shares - moved + moved.sum() * target, is_recurrent)))
    change = jnp.abs(other - shares)
    is_close = (
        jnp.maximum(change.sum(), jnp.abs(shares.sum() - start.sum())) <= unit_roundoff(chain.dtype) ** 0.4
    )
    # A state that is hardly ever left keeps what each start gives it, which is little in a large chain.
    return is_close & (change <= (jnp.abs(shares) + 1 / even.sum()) / 20).all()


def _is_small(chain: PolicyOperator) -> bool:
    return chain.num_states <= MAX_STATES and chain.transitions.devices is None


def _eliminated(chain: PolicyOperator, trusted: Array, transposed: bool) -> LongRun:
    matrices = LongRun.of(lax.stop_gradient(chain.transitions).to_dense()[:, 0])
    return jax.tree.map(lambda x: jnp.where(trusted, x.T if transposed else x, jnp.nan), matrices)


def _solve_pair(chain: PolicyOperator, sides: Pair, trusted: Array, transposed: bool) -> Pair:
    """x and y with (I − M)x + M*y = a and x + (I − M)y = b: x = Da + M*b, and y = M*a + D(b − x)."""
    if not _is_small(chain):
        return _Linear.of(chain, None, transposed).solve_pair(sides, trusted)
    (a, b), (lasting, passing) = sides, _eliminated(chain, trusted, transposed)

    def deviation_of(side: Array) -> Array:  # of zeros it is known, even if D is not
        return jnp.where(side.any(), matmul(passing, side), 0)

    x = deviation_of(a) + matmul(lasting, b)
    return x, matmul(lasting, a) + deviation_of(b - x)


@jax.custom_jvp
def _limit(chain: PolicyOperator, start: Array, trusted: Array) -> Array:
    # Only a derivative needs the deviation too.
    if _is_small(chain):
        return matmul(_eliminated(chain, trusted, transposed=True).limit, start)
    return _Linear.of(chain, None, transposed=True).solve(jnp.zeros_like(start), start, trusted)


@_limit.defjvp
def _limit_jvp(primals: _Arguments, tangents: _Arguments) -> Pair:
    def solved(chain: PolicyOperator, start: Array) -> Array:
        return _limit_and_deviation(chain, start, primals[2], transposed=True)[0]

    return jax.jvp(solved, primals[:2], tangents[:2])


def _limit_and_deviation(chain: PolicyOperator, rhs: Array, trusted: Array, *, transposed: bool) -> Pair:
    """x = P*b and y = Db, which solve (I − P)x + P*y = 0 and x + (I − P)y = b.

    With P* held fixed, these equations still give x for every chain that has as many closed classes. So the
    term P*y has no part in a derivative, and `matvec` may leave it out.
    """
    step = _normalized(chain)
    if transposed:
        step = functools.partial(lambda forward, y: jax.linear_transpose(forward, y)(y)[0], step)

    def matvec(unknowns: Pair) -> Pair:
        x, y = unknowns
        return x - step(x), x + y - step(y)

    def solve(_: object, sides: Pair) -> Pair:
        return _solve_pair(chain, sides, trusted, transposed)

    def adjoint(_: object, sides: Pair) -> Pair:
        return _solve_pair(chain, sides[::-1], trusted, not transposed)[::-1]

    return solve_blocks(matvec, (jnp.zeros_like(rhs), rhs), solve, adjoint)


def _normalized(chain: PolicyOperator) -> Callable[[Array], Array]:
    """The product with γP for exactly normalised rows. JAX can transpose it."""
    factors = chain.discount * inverse_row_sums(chain)
    _, product = jax.linearize(chain.matvec, jnp.zeros_like(factors))
    return lambda x: factors * product(x)


class _Linear(Equation):
    """x = rhs + Mx, where M is the matrix of `system` with its rows or, if transposed, its columns scaled."""

    system: System
    factors: Array
    may_cycle: bool = static()
    rhs: Array | None = None
    start_size: Array | float = 0.0  # it sets the rounding where the solution itself is 0

    @classmethod
    def of(cls, chain: PolicyOperator, stopped: Array | None, transposed: bool) -> "_Linear":
        chain = lax.stop_gradient(chain)
        matrix = chain.transitions.transposed() if transposed else chain.transitions
        moves = jnp.ones((), chain.dtype) if stopped is None else (~stopped).astype(chain.dtype)
        return cls(System(matrix, moves, transposed), inverse_row_sums(chain), stopped is None)

    @property
    def num_actions(self) -> int:
        return 1

    def linearize(self, values: Array, faults: Array, is_stalled: Array) -> Linearization:
        assert self.rhs is not None
        system = self.system
        image = (
            system.matvec(self.factors * values)
            if system.transposed
            else self.factors * system.matvec(values)
        )
        residual = self.rhs + image - values
        scale = jnp.maximum(system.measure(values), self.start_size) + system.measure(self.rhs)
        rounding = 4 * unit_roundoff(values.dtype) * scale
        size = system.measure(residual)
        if self.may_cycle:
            system, residual = system.replace(matrix=Lazy(system.matrix)), MOVING * residual
        return Linearization(values, residual, system, size, rounding, faults)

    def solve(self, rhs: Array, start: Array, trusted: Array) -> Array:
        """Correct `start` until only rounding is left. That changes nothing in the null space of I − M."""
        # Where long sums leave more than usual, that is still as good as a direct solve.
        allowed = (SUM_ROUNDINGS + 4 * len(rhs) ** 0.5) / 4

        def gives_up(search: Search) -> Array:
            return search.has_lost_patience | (
                (search.size <= allowed * search.rounding) & (search.idle_steps > 0)
            )

        first = Search.start(varying.vary(start, varying.varying_axes(rhs)), is_over=~trusted)
        equation = self.replace(rhs=rhs, start_size=self.system.measure(start))
        search = first.advance(equation, lambda search: 2 * search.rounding, gives_up)
        return jnp.where(search.size <= allowed * search.rounding, search.best, jnp.nan)

    def solve_pair(self, sides: Pair, trusted: Array) -> Pair:
        """See `_solve_pair`."""

        def split(earlier: Array, side: Array) -> tuple[Array, Pair]:
            source = side - earlier
            lasting = self.solve(jnp.zeros_like(source), source, trusted)
            passing = self.solve(source - lasting, jnp.zeros_like(source), trusted)
            return passing, (lasting, passing)

        lasting, passing = varying.scan(split, jnp.zeros_like(sides[0]), jnp.stack(sides))[1]
        return passing[0] + lasting[1], lasting[0] + passing[1]
