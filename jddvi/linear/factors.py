"""Sparse elimination without subtraction (Grassmann, Taksar and Heyman, 1985), in scalar loops.

Eliminating a state leaves the chain that is seen only in the later ones. Its pivot is the sum of what leaves
it, and never 1 minus what stays. So each entry of the factors is accurate to a few roundings of its own size,
however slowly the chain mixes, which no iteration can promise.

The states are numbered in the order of their elimination. Column S is a sink for what leaves for good.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.scalar_loops import fold, fold_ahead, read, sequential, write

Triple = tuple[Array, Array, Array]


class Triangles(NamedTuple):
    """I − P = (D − L) D⁻¹ (D − U), with the pivots on the diagonal of D, and no negative entry in L or U.

    Attributes:
        bounds: row i of L is the entries from `bounds[2i]` to `bounds[2i + 1]`, and row i of U follows it.
        pivots: (S,). The last state of a closed class, its root, has the pivot 0. Solves treat it as 1.
        is_complete: whether the capacity and the work that were allowed sufficed.
    """

    columns: Array
    entries: Array
    bounds: Array
    pivots: Array
    is_complete: Array

    @property
    def divisors(self) -> Array:
        return jnp.where(self.pivots == 0, 1, self.pivots)

    def span(self, part: Array) -> tuple[Array, Array]:
        return read(self.bounds, part), read(self.bounds, part + 1)


class _Row(NamedTuple):
    """A row under way, with its entries in `dense`. `columns` lists those of L up to `rest`, then the others.

    The entries from `first` to `last` are to be added next, times `multiplier`. `first` is −1 at the end.
    """

    first: Array
    last: Array
    multiplier: Array
    rest: Array
    end: Array
    columns: Array
    dense: Array


class _Progress(NamedTuple):
    row: Array
    end: Array
    work: Array
    dense: Array  # all 0. This and `listed` are the room for a `_Row`.
    listed: Array
    columns: Array
    entries: Array
    bounds: Array
    pivots: Array


@sequential
def factorize(columns: Array, probs: Array, floor: Array, most_work: Array, *, capacity: int) -> Triangles:
    """Factorize rows (S, W). No product is left below `floor`, so that underflow cannot cut a path."""
    size, width = columns.shape
    zero, one, to_sink = jnp.zeros((), probs.dtype), jnp.ones((), probs.dtype), jnp.int32(size * width)

    def eliminate(done: _Progress, row: _Row) -> _Row:
        """Add the entries that are due, and take the lowest column left. If that is in L, its U is due."""

        def peek(e: Array, state: Triple) -> Array:
            return read(state[2], read(done.columns, e))

        def add(e: Array, old: Array, state: Triple) -> Triple:
            (end, columns, dense), j, entry = state, read(done.columns, e), read(done.entries, e)
            term = lax.select((entry > 0) & (j != done.row), lax.max(row.multiplier * entry, floor), zero)
            return end + _count((term > 0) & (old == 0)), write(columns, end, j), write(dense, j, old + term)

        def lower(e: Array, least: tuple[Array, Array]) -> tuple[Array, Array]:
            return lax.min(j := read(columns, e), least[0]), lax.select(j < least[0], e, least[1])

        def pivot_on(k: Array, place: Array, row: _Row) -> _Row:
            is_root = (pivot := read(done.pivots, k)) == 0
            return row._replace(
                first=lax.select(is_root, to_sink, read(done.bounds, 2 * k + 1)),
                last=lax.select(is_root, to_sink + 1, read(done.bounds, 2 * k + 2)),
                multiplier=read(row.dense, k) / lax.select(is_root, one, pivot),
                rest=row.rest + 1,
                columns=write(write(row.columns, place, read(row.columns, row.rest)), row.rest, k),
            )

        end, columns, dense = fold_ahead(row.first, row.last, peek, add, (row.end, row.columns, row.dense))
        k, place = fold(row.rest, end, lower, (jnp.int32(size), row.rest))
        row = row._replace(end=end, columns=columns, dense=dense)
        finished = row._replace(first=jnp.int32(-1))
        # Unlike a select, a branch keeps this loop within eight kernels.
        return varying.cond(k < done.row, lambda: pivot_on(k, place, row), lambda: finished)

    def add_row(done: _Progress) -> _Progress:
        i, start, none = done.row, done.end, jnp.int32(0)
        row = _Row(i * width, (i + 1) * width, one, none, none, done.listed, done.dense)
        row = varying.while_loop(lambda row: row.first >= 0, lambda row: eliminate(done, row), row)

        def peek(e: Array, state: tuple[Array, ...]) -> Array:
            return read(state[0], read(row.columns, e))

        def store(e: Array, entry: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            (dense, columns, entries, pivot), j = state, read(row.columns, e)
            columns, entries = write(columns, start + e, j), write(entries, start + e, entry)
            return write(dense, j, zero), columns, entries, pivot + lax.select(e >= row.rest, entry, zero)

        before: tuple[Array, ...] = row.dense, done.columns, done.entries, zero
        dense, columns, entries, pivot = fold_ahead(none, row.end, peek, store, before)
        work = done.work + row.rest.astype(np.float32) * (row.end - row.rest).astype(np.float32)
        bounds = write(write(done.bounds, 2 * i + 1, start + row.rest), 2 * i + 2, start + row.end)
        pivots = write(done.pivots, i, pivot)
        return _Progress(i + 1, start + row.end, work, dense, row.columns, columns, entries, bounds, pivots)

    def goes_on(done: _Progress) -> Array:
        return (done.row < size) & (done.end <= to_sink + capacity) & (done.work <= most_work)

    # The given rows come first in the same arrays. The entry after them stands for the U of a root.
    spare = 0, capacity + size + 3  # a row is written whole before the capacity is checked
    start = _Progress(
        jnp.int32(0),
        to_sink + 1,
        jnp.float32(0),
        jnp.zeros(size + 1, probs.dtype),
        jnp.zeros(size + 2, np.int32),
        jnp.pad(columns.ravel(), spare, constant_values=size),
        jnp.pad(probs.ravel(), spare, constant_values=1),
        jnp.full(2 * size + 1, to_sink + 1),
        jnp.zeros(size, probs.dtype),
    )
    done = varying.while_loop(goes_on, add_row, start)
    return Triangles(done.columns, done.entries, done.bounds, done.pivots, done.row == size)


@sequential
def substitute(triangles: Triangles, rhs: Array, *, transposed: bool) -> Array:
    """x with x = rhs + Px, or x = rhs + xP if `transposed`: one pass up the states, and one pass down."""
    columns, entries, divisors, size = triangles.columns, triangles.entries, triangles.divisors, len(rhs)

    def row_of(step: Array) -> Triple:
        i = lax.min(step, 2 * size - 1 - step)
        return i, *triangles.span(2 * i + _count((step >= size) != transposed))

    def pull(step: Array, x: Array) -> Array:
        i, first, end = row_of(step)
        zero = jnp.zeros((), x.dtype)
        total = fold(first, end, lambda e, total: total + read(entries, e) * read(x, read(columns, e)), zero)
        return write(x, i, read(x, i) + total / read(divisors, i))

    def push(step: Array, visits: Array, mass: Array) -> Array:
        def add(e: Array, mass: Array) -> Array:
            return write(mass, j := read(columns, e), read(mass, j) + visits * read(entries, e))

        return fold(*row_of(step)[1:], add, mass)

    def visits_of(step: Array, mass: Array) -> Array:
        return read(mass, i := row_of(step)[0]) / read(divisors, i)

    steps = jnp.int32(0), jnp.int32(2 * size)
    if transposed:
        return fold_ahead(*steps, visits_of, push, jnp.pad(rhs, (0, 1)))[:-1] / divisors
    return fold(*steps, pull, jnp.pad(rhs / divisors, (0, 1)))[:-1]


@sequential
def visits_between_roots(triangles: Triangles) -> Triple:
    """The visits to each state between two to its root, as digits times 2^exponent, and that root.

    The ratio of two shares can overflow, so the exponents are kept apart. A transient state has the digits 0
    and the root S.
    """
    size, is_root = len(triangles.pivots), triangles.pivots == 0
    divisors, lowest = triangles.divisors, jnp.int32(-(2**30))

    def visits_of(step: Array, state: Triple) -> Triple:
        digits, exponent, root = (read(x, size - 1 - step) for x in state)
        (digits, up), (divisor, down) = _split(digits), _split(read(divisors, size - 1 - step))
        return digits / divisor, exponent + up - down, root

    def push(step: Array, visits: Triple, state: Triple) -> Triple:
        def peek(e: Array, state: Triple) -> tuple[Array, Array]:
            return read(state[0], k := read(triangles.columns, e)), read(state[1], k)

        def add(e: Array, old: tuple[Array, Array], state: Triple) -> Triple:
            k, (digits, exponent) = read(triangles.columns, e), _split(read(triangles.entries, e))
            top = lax.max(exponent := exponent + visits[1], old[1])
            total = scaled(old[0], old[1] - top) + scaled(visits[0] * digits, exponent - top)
            return write(state[0], k, total), write(state[1], k, top), write(state[2], k, visits[2])

        first, end = triangles.span(2 * (size - 1 - step))
        return fold_ahead(first, lax.select(visits[2] < size, end, first), peek, add, state)

    roots = jnp.where(is_root, jnp.arange(size, dtype=np.int32), size)
    start = is_root.astype(divisors.dtype), jnp.where(is_root, jnp.int32(0), lowest), roots
    inflow, exponents, roots = fold_ahead(jnp.int32(0), jnp.int32(size), visits_of, push, start)
    (digits, up), (divisor, down) = _split(inflow), _split(divisors)
    return jnp.where(roots < size, digits / divisor, 0), exponents + up - down, roots


def scaled(digits: Array, exponent: Array) -> Array:
    """`digits` times 2^exponent, for an exponent of at most 0. `jnp.ldexp` is many times slower."""
    info = jnp.finfo(digits.dtype)
    biased = jnp.maximum(exponent + (1 - info.minexp), 0).astype(f"int{info.bits}")
    return digits * lax.bitcast_convert_type(biased << info.nmant, digits.dtype)


def _count(flag: Array) -> Array:
    return flag.astype(np.int32)


def _split(x: Array) -> tuple[Array, Array]:
    """A positive normal number as digits in [1, 2) and an exponent."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, np.dtype(f"int{info.bits}"))
    exponent = (bits >> info.nmant) - (1 - info.minexp)
    return lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype), exponent.astype(np.int32)
