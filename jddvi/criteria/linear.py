"""Linear solves with I − γP^π and its transpose, as JAX can differentiate and transpose them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.numerics import divide, magnitude, midrange, opaque_zeros, unit_roundoff
from jddvi.bellman import PolicyOperator
from jddvi.deflation.adaptive import System, reduce_residual
from jddvi.deflation.precision import float32_pays, float32_suffices

Matvec = Callable[[Array], Array]

# The residual that ends a solve, relative to the right-hand side.
RELATIVE_RESIDUAL = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-10}
ROUND = 500  # products, after which the residual is computed afresh
PATIENCE = 3  # rounds without a smaller residual


def solve_linear(chain: PolicyOperator, rhs: Array, budget: Array, *, transposed: bool = False) -> Array:
    """x with (I − γP^π) x = rhs, or with the transposed matrix.

    The result is NaN if it is not found within `budget` products. So is any derivative, in either mode.
    """
    inverse_sums = _inverse_row_sums(chain)
    # JAX transposes `matvec`, which it can do with a product's linearisation but not with its batching rule.
    _, product = jax.linearize(chain.rmatvec if transposed else chain.matvec, jnp.zeros_like(inverse_sums))

    def matvec(x: Array) -> Array:
        return x - chain.discount * (product(inverse_sums * x) if transposed else inverse_sums * product(x))

    forward, adjoint = (
        functools.partial(solve, lax.stop_gradient(chain), budget) for solve in (_forward, _adjoint)
    )
    return lax.custom_linear_solve(matvec, rhs, *((adjoint, forward) if transposed else (forward, adjoint)))


def normalised_image(chain: PolicyOperator, values: Array) -> Array:
    """TV for exactly normalised rows. The value is the same, but a derivative sees the division."""
    assert chain.rewards is not None
    center = lax.stop_gradient(midrange(values))
    return chain.rewards + chain.discount * (
        _inverse_row_sums(chain) * chain.matvec(values - center) + center
    )


def _inverse_row_sums(chain: PolicyOperator) -> Array:
    return 1 / chain.matvec(jnp.ones(chain.num_states, chain.dtype))


def _forward(chain: PolicyOperator, budget: Array, matvec: Matvec, rhs: Array) -> Array:
    """The constant is a right eigenvector: solve up to it, in the span, and add it at the end."""
    scale = magnitude(rhs)
    x, residual = _refine(
        System(chain.transitions, chain.discount),
        matvec,
        divide(rhs, scale),
        lambda x: x - midrange(x),
        budget,
    )
    return scale * (x + midrange(residual) / (1 - chain.discount))


def _adjoint(chain: PolicyOperator, budget: Array, matvec: Matvec, rhs: Array) -> Array:
    """The constant is a left eigenvector: it fixes the sum of x, and the rest is solved in the 1-norm."""
    scale = jnp.abs(rhs).sum()
    rhs = divide(rhs, scale)

    def with_right_sum(x: Array) -> Array:
        # Put what is missing where x or the source already is, so that unreachable states stay exactly 0.
        weights = jnp.abs(x) + jnp.abs(rhs)
        return x + divide(rhs.sum() / (1 - chain.discount) - x.sum(), weights.sum()) * weights

    return (
        scale
        * _refine(
            System(chain.transitions.transposed(), chain.discount, transposed=True),
            matvec,
            rhs,
            with_right_sum,
            budget,
        )[0]
    )


def _refine(
    system: System, matvec: Matvec, rhs: Array, fix_constant: Matvec, budget: Array
) -> tuple[Array, Array]:
    """Solve matvec(x) = rhs for a right-hand side of unit size. Returns x, or NaN, and its residual."""

    def tolerance(x: Array, roundings: float) -> Array:
        return jnp.maximum(
            RELATIVE_RESIDUAL[rhs.dtype], roundings * unit_roundoff(rhs.dtype) * system.measure(x)
        )

    def rounds(system: System, x: Array, budget: Array) -> tuple[Array, Array, Array, Array]:
        """Correct x by its true residual. Also returns the last residual, its size and the stalls."""

        def unfinished(carry: tuple[Any, ...]) -> Array:
            x, _, size, stalls, _, used = carry
            return (size > tolerance(x, 8)) & (stalls < PATIENCE) & (used < budget)

        def correct(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, residual, _, stalls, least, used = carry
            target = tolerance(x, 8) / 2
            step, products = reduce_residual(system, residual, target, ROUND)
            x = fix_constant(x + step)
            residual = rhs - matvec(x)
            size = system.measure(residual)
            return (
                x,
                residual,
                size,
                jnp.where(size < least, 0, stalls + 1),
                jnp.minimum(least, size),
                used + products + 1,
            )

        residual = rhs - matvec(x)
        size = system.measure(residual)
        return lax.while_loop(unfinished, correct, (x, residual, size, jnp.int32(0), size, jnp.int32(0)))[:4]

    x = fix_constant(opaque_zeros(len(rhs), rhs.dtype))
    if float32_pays(len(rhs), rhs.dtype):
        rough = system.replace(rough=True)
        x, *_ = rounds(rough, x, jnp.where(float32_suffices(system.discount), budget, 0))
    x, residual, size, stalls = rounds(system, x, budget)
    # A solve that stalls is still as good as a direct one if only the rounding of its long sums is left.
    solved = size <= jnp.where(stalls >= PATIENCE, tolerance(x, 64 + 4 * len(x) ** 0.5), tolerance(x, 8))
    return jnp.where(solved & (budget > 0), x, jnp.nan), residual
