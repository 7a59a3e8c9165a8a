"""Linear solves with I − γP^π, as JAX can differentiate and transpose them.

The solution is returned as x + c, with c a constant. Near γ = 1 that constant is far larger than x, and
would round away the digits of whatever does not depend on it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.numerics import divide, magnitude, midrange, opaque_zeros, unit_roundoff
from jddvi.bellman import PolicyOperator
from jddvi.deflation.adaptive import System, reduce_residual
from jddvi.deflation.precision import float32_pays, float32_suffices
from jddvi.linear.base import LinearSolver, Pair
from jddvi.mdp.episodes import zero_at

Matvec = Callable[[Array], Array]
_Solve = Callable[[System, "_Task"], Pair]
BlockSolver = Callable[[Callable[[Pair], Pair], Pair], Pair]

# The residual that ends a solve, relative to the right-hand side.
RELATIVE_RESIDUAL = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-10}
ROUND = 500  # products, after which the residual is computed afresh
PATIENCE = 3  # rounds without a smaller residual
SUM_ROUNDINGS = 64  # by which a long sum may be off


def solve_linear(
    direct: LinearSolver | None, chain: PolicyOperator, terminal: Array | None, rhs: Array, budget: Array
) -> Pair:
    """x and c with (I − γP^π)(x + c) = rhs.

    They are NaN if they are not found within `budget` products. So is any derivative, in either mode.
    The corrections come from deflation, unless there is a `direct` solver.
    """
    inverse_sums = inverse_row_sums(chain)
    # JAX can transpose a product's linearisation, but not its batching rule.
    _, product = jax.linearize(chain.matvec, jnp.zeros_like(inverse_sums))

    def discounted(x: Array) -> Array:
        return chain.discount * (inverse_sums * product(x))

    def invert(residual: Array, transposed: bool) -> Array:
        assert direct is not None
        stopped = jnp.zeros(len(rhs), bool) if terminal is None else terminal
        return direct.until(fixed, stopped, residual, jnp.array(True), transposed)

    direct, fixed = lax.stop_gradient((direct, chain))
    solve = functools.partial(_solve, budget=budget, invert=None if direct is None else invert)
    if terminal is None:
        return _solve_continuing(chain, discounted, rhs, solve)
    return _solve_episodic(chain, terminal, discounted, rhs, solve), jnp.zeros_like(rhs, shape=())


def inverse_row_sums(chain: PolicyOperator) -> Array:
    """They are 1 up to rounding, but dividing by the sums shows in a derivative."""
    return 1 / chain.matvec(jnp.ones(chain.num_states, chain.dtype))


def solve_blocks(
    matvec: Callable[[Pair], Pair], sides: Pair, solve: BlockSolver, adjoint: BlockSolver
) -> Pair:
    """`lax.custom_linear_solve` for two blocks of unknowns, of which the first is a vector.

    They are joined into one array, since JAX cannot transpose a solve in which only one block has a tangent.
    """
    size, shape = len(sides[0]), sides[1].shape

    def joined(blocks: Pair) -> Array:
        return jnp.concatenate([blocks[0], blocks[1].ravel()])

    def split(x: Array) -> Pair:
        return x[:size], x[size:].reshape(shape)

    def on_one(solver: BlockSolver) -> Callable[[Matvec, Array], Array]:
        return lambda apply, b: joined(solver(lambda blocks: split(apply(joined(blocks))), split(b)))

    return split(
        lax.custom_linear_solve(
            lambda x: joined(matvec(split(x))), joined(sides), on_one(solve), on_one(adjoint)
        )
    )


def _solve_continuing(chain: PolicyOperator, discounted: Matvec, rhs: Array, solve: _Solve) -> Pair:
    """Solve (I − γP^π) x + g = rhs with mean x = 0. Then c = g / (1 − γ)."""
    transitions, discount = lax.stop_gradient((chain.transitions, chain.discount))
    zero = jnp.zeros_like(rhs, shape=())

    def bordered(unknowns: Pair) -> Pair:
        x, gain = unknowns
        return x - discounted(x) + gain, x.mean()

    def forward(apply: Callable[[Pair], Pair], sides: Pair) -> Pair:
        """The constant is a right eigenvector: solve up to it, in the span, and read g off the residual."""
        scale = magnitude(sides[0])
        system = System(transitions, discount, up_to_constant=True)
        task = _Task(lambda x: apply((x, zero))[0], divide(sides[0], scale), lambda x: x - x.mean())
        x, residual = solve(system, task)
        return scale * x + sides[1], scale * midrange(residual) - (1 - discount) * sides[1]

    def adjoint(apply: Callable[[Pair], Pair], sides: Pair) -> Pair:
        """The constant is a left eigenvector: the sum of y is given, and the rest is solved in the 1-norm."""
        source, total = sides
        excess, weights = source.sum() - (1 - discount) * total, jnp.abs(source)
        # An excess that is only rounding is taken from where the source is, to leave unreachable states at 0.
        is_rounding = jnp.abs(excess) <= SUM_ROUNDINGS * unit_roundoff(source.dtype) * weights.sum()
        source -= excess * jnp.where(is_rounding, divide(weights, weights.sum()), 1 / len(source))
        scale = jnp.abs(source).sum()
        source, total = divide(source, scale), divide(total, scale)

        def with_right_sum(y: Array) -> Array:
            weights = jnp.abs(y) + jnp.abs(source)
            return y + divide(total - y.sum(), weights.sum()) * weights

        system = System(transitions.transposed(), discount, transposed=True)
        y, _ = solve(system, _Task(lambda y: apply((y, zero))[0], source, with_right_sum))
        return scale * y, excess

    x, gain = solve_blocks(bordered, (rhs, zero), forward, adjoint)
    return x, gain / (1 - chain.discount)


def _solve_episodic(
    chain: PolicyOperator, terminal: Array, discounted: Matvec, rhs: Array, solve: _Solve
) -> Array:
    """Terminal states are solved by themselves, so that the others need not pay for 1/(1 − γ)."""
    transitions, discount = lax.stop_gradient((chain.transitions, chain.discount))
    discounts = jnp.where(terminal, 0, discount)

    def solver(transposed: bool) -> Callable[[Matvec, Array], Array]:
        def scaled(apply: Matvec, rhs: Array) -> Array:
            system = System(transitions.transposed() if transposed else transitions, discounts, transposed)
            scale = system.measure(rhs)
            return scale * solve(system, _Task(apply, divide(rhs, scale), lambda x: x))[0]

        return scaled

    def matvec(x: Array) -> Array:
        return x - zero_at(terminal, discounted(zero_at(terminal, x)))

    known = jnp.where(terminal, rhs / (1 - chain.discount), 0)
    rest = lax.custom_linear_solve(
        matvec, zero_at(terminal, rhs + discounted(known)), solver(False), solver(True)
    )
    return jnp.where(terminal, known, rest)


class _Task(NamedTuple):
    """matvec(x) = rhs, where rhs has unit size. `fix_constant` sets what deflation leaves open."""

    matvec: Matvec
    rhs: Array
    fix_constant: Matvec


class _Round(NamedTuple):
    x: Array
    residual: Array
    size: Array  # of the residual
    least: Array  # so far
    stalls: Array
    used: Array


def _solve(system: System, task: _Task, budget: Array, invert: Callable[[Array, bool], Array] | None) -> Pair:
    """Returns x, or NaN, and its residual."""
    size, dtype = len(task.rhs), task.rhs.dtype

    def tolerance(x: Array, roundings: Array | float = 8) -> Array:
        return jnp.maximum(RELATIVE_RESIDUAL[dtype], roundings * unit_roundoff(dtype) * system.measure(x))

    def rounds(system: System, x: Array, budget: Array) -> _Round:
        """Correct x by its true residual."""

        def unfinished(last: _Round) -> Array:
            return (last.size > tolerance(last.x)) & (last.stalls < PATIENCE) & (last.used < budget)

        def correct(last: _Round) -> _Round:
            if invert is None:
                step, products = reduce_residual(system, last.residual, tolerance(last.x) / 2, ROUND)
            else:
                step, products = invert(system.deflate(last.residual), system.transposed), np.int32(1)
            x = task.fix_constant(last.x + step)
            residual = task.rhs - task.matvec(x)
            size = system.measure(residual)
            stalls = jnp.where(size < last.least, 0, last.stalls + 1)
            return _Round(x, residual, size, jnp.minimum(last.least, size), stalls, last.used + products + 1)

        residual = task.rhs - task.matvec(x)
        size, zero = system.measure(residual), jnp.int32(0)
        return varying.while_loop(unfinished, correct, _Round(x, residual, size, size, zero, zero))

    x = task.fix_constant(varying.vary(opaque_zeros(size, dtype), varying.varying_axes(task.rhs)))
    if invert is None and float32_pays(size, dtype):
        float32_budget = jnp.where(float32_suffices(system.discount.max()), budget, 0)
        x = rounds(system.replace(in_float32=True), x, float32_budget).x
    last = rounds(system, x, budget)
    # A solve that stalls is still as good as a direct one if only the rounding of its long sums is left.
    allowed = tolerance(last.x, jnp.where(last.stalls >= PATIENCE, SUM_ROUNDINGS + 4 * size**0.5, 8))
    return jnp.where((last.size <= allowed) & (budget > 0), last.x, jnp.nan), last.residual
