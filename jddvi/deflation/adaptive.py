"""Deflation by directions that are found along the way, for x = d + Mx with M = γP^π or its transpose.

A cycle takes m plain sweeps. Their sum z = (I + M + … + M^(m−1)) d is dominated by the slow modes, and
its image (I − M)z = d − M^m d comes for free. The last few such pairs are kept, with orthonormal images,
and the residual is projected off all of them: generalised conjugate residuals with a polynomial
preconditioner. The projection can stall, as on a one-way street, so it is taken only if it leaves a
smaller residual than the sweeps alone. No cycle is then worse than m steps of value iteration.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.numerics import divide, magnitude, matmul, midrange, norm, span, unit_roundoff
from jddvi._base.pytree import PyTree, static
from jddvi.deflation.schedule import Schedule
from jddvi.transitions.base import Product

RANK, SWEEPS = 10, 10  # the directions kept, and the products in the first cycle


class System(PyTree):
    """M = γP^π or its transpose, and how to look at a residual.

    Attributes:
        matrix: P^π, or its transpose.
        discount: γ, or one for each row.
        transposed: whether residuals are measured in the 1-norm, in which the transpose contracts.
        up_to_constant: whether x is sought only up to a constant. If not, no constant is ever added, so a
            state that cannot reach a nonzero residual keeps exactly 0.
        in_float32: whether `reduce_residual` works in float32.
    """

    matrix: Product
    discount: Array
    transposed: bool = static(default=False)
    up_to_constant: bool = static(default=False)
    in_float32: bool = static(default=False)

    def matvec(self, x: Array) -> Array:
        return self.discount * self.matrix.expect(x)[0]

    def rounded_to_float32(self) -> "System":
        """The same system with cheaper products, if its storage form has them."""
        matrix = self.matrix.astype(np.dtype(np.float32))
        return self.replace(matrix=matrix, discount=self.discount.astype(matrix.dtype))

    def measure(self, residual: Array) -> Array:
        """A norm in which M contracts."""
        if self.transposed:
            return jnp.abs(residual).sum()
        return span(residual) if self.up_to_constant else magnitude(residual)

    def deflate(self, residual: Array) -> Array:
        """Remove the constant: rank-1 deflation. The transpose keeps a sum of zero by itself."""
        return residual - residual.mean() if self.up_to_constant else residual


class Basis(PyTree):
    """A ring buffer of directions (rank, S) and their orthonormal images under I − M."""

    directions: Array
    images: Array
    count: Array

    @classmethod
    def empty(cls, rank: int, like: Array) -> "Basis":
        zeros = jnp.zeros((rank, len(like)), like.dtype)
        return cls(zeros, zeros, jnp.int32(0))

    def add(self, direction: Array, image: Array) -> "Basis":
        """Put a pair in the place of the oldest."""
        rank = len(self.images)
        slot = lax.rem(self.count, np.int32(rank))
        overlap = jnp.where(np.arange(rank, dtype=np.int32) == slot, 0, matmul(self.images, image))
        new_image = image - matmul(overlap, self.images)
        length = norm(new_image)
        # What is left of an image that the basis already spans is rounding, and not the image of anything.
        is_new = length**2 > unit_roundoff(image.dtype) ** 1.5 * jnp.sum(overlap**2)
        scale = divide(1, jnp.where(is_new, length, 0))
        new_direction = direction - matmul(overlap, self.directions)
        return Basis(
            lax.dynamic_update_index_in_dim(self.directions, new_direction * scale, slot, 0),
            lax.dynamic_update_index_in_dim(self.images, new_image * scale, slot, 0),
            self.count + 1,
        )


class Sweeps(NamedTuple):
    """The sums of the first `length` and `length + 1` terms of d + Md + M²d + …, for a residual d."""

    direction: Array
    ahead: Array
    length: Array

    @classmethod
    def start(cls, residual: Array) -> "Sweeps":
        return cls(jnp.zeros_like(residual), residual, jnp.int32(0))

    @classmethod
    def of(cls, system: System, residual: Array, first: Array, length: Array | int) -> "Sweeps":
        """After `length` ≥ 1 sweeps from `first`, which is d or a better guess of the whole sum."""
        return cls(*system.matrix.sweeps(residual, system.discount, first, length), jnp.int32(length))

    @property
    def rest(self) -> Array:
        """M^length d, the residual that `direction` leaves."""
        return self.ahead - self.direction

    def advance(self, system: System, residual: Array) -> "Sweeps":
        return Sweeps(self.ahead, residual + system.matvec(self.ahead), self.length + 1)


def project(
    system: System, residual: Array, sweeps: Sweeps, basis: Basis
) -> tuple[Array, Array, Array, Basis]:
    """End a cycle that began at `residual`. Returns the step, its residual and its size, and the basis."""
    residual, rest = system.deflate(residual), system.deflate(sweeps.rest)
    basis = basis.add(sweeps.direction, residual - rest)
    weights = matmul(basis.images, residual)
    projected = residual - matmul(weights, basis.images)
    sizes = system.measure(projected), system.measure(sweeps.rest)
    better = sizes[0] < sizes[1]
    step = jnp.where(better, matmul(weights, basis.directions), sweeps.direction)
    return step, jnp.where(better, projected, rest), jnp.where(better, *sizes), basis


class _Cycle(NamedTuple):
    """A cycle whose sweeps are done. It began at the solution `total`, which left this `residual`."""

    total: Array
    residual: Array
    swept: Sweeps
    basis: Basis
    num_matvecs: Array


@functools.partial(jax.jit, static_argnames=("rank", "sweeps", "suits_form"))
def reduce_residual(
    system: System,
    residual: Array,
    target: Array,
    budget: Array | int,
    *,
    rank: int = RANK,
    sweeps: int = SWEEPS,
    suits_form: bool = False,
) -> tuple[Array, Array]:
    """Cycle until the residual measures at most `target`, or `budget` products are used.

    Returns x and the products used. The first cycle has `sweeps` sweeps; for `suits_form`, see `Schedule`.
    """
    dtype, scale = residual.dtype, system.measure(residual)
    if system.in_float32:
        system = system.rounded_to_float32()
    # At unit size, no square overflows or underflows.
    start = divide(residual - midrange(residual) if system.up_to_constant else residual, scale)
    start = start.astype(system.matrix.dtype)
    # The recurrence drifts from the true residual, so it is not followed all the way down.
    target = jnp.maximum(divide(target, scale), 100 * unit_roundoff(start.dtype)).astype(start.dtype)

    schedule = Schedule.suited_to(system.matrix, len(start), sweeps, rank) if suits_form else Schedule(sweeps)

    def goes_on(swept: Sweeps) -> Array:
        # A 1-norm costs as much as a sweep, and an adjoint is not solved often enough to overshoot much.
        is_short = swept.length < schedule.first_length
        return is_short & (system.transposed or system.measure(swept.rest) > target)

    def unfinished(last: _Cycle) -> Array:
        return (system.measure(last.swept.rest) > target) & (last.num_matvecs < budget)

    def cycle(last: _Cycle) -> _Cycle:
        total, residual, swept, basis, used = last
        step, residual, size, basis = project(system, residual, swept, basis)
        # Measuring after each sweep would cost half as much again, so the rate so far says when to stop.
        needed = jnp.where(size < 1, used.astype(size.dtype) * (jnp.log(target) / jnp.log(size) - 1), jnp.inf)
        first, length, cost = schedule.plan(basis.count, needed, residual, system.discount)
        swept = Sweeps.of(system, residual, first, length)
        return _Cycle(total + step, residual, swept, basis, used + cost)

    first = varying.while_loop(goes_on, lambda swept: swept.advance(system, start), Sweeps.start(start))
    carry = _Cycle(jnp.zeros_like(start), start, first, Basis.empty(rank, start), first.length)
    total, _, last, _, used = varying.while_loop(unfinished, cycle, carry)
    return scale * (total + last.ahead).astype(dtype), used
