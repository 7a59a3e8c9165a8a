"""Loops and branches that also work inside a user's `shard_map`.

There each array's type says along which mesh axes it varies. A loop's carry must keep its type, and branches
must agree, so constants are marked as varying wherever they meet arrays that vary. Outside `shard_map` these
functions are those of `lax`.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jddvi._base.pytree import is_numeric
from jddvi._base.types import T

Axes = frozenset[Hashable]


def while_loop(goes_on: Callable[[T], ArrayLike], body: Callable[[T], T], start: T) -> T:
    axes = _axes_of_result(lambda: (start, goes_on(start), body(start)))
    return lax.while_loop(goes_on, lambda carry: vary(body(carry), axes), vary(start, axes))


def fori_loop(
    lower: ArrayLike, upper: ArrayLike, body: Callable[[Array, T], T], start: T, **options: Any
) -> T:
    axes = _axes_of_result(lambda: (upper, start, body(jnp.asarray(lower), start)))
    lower = vary(lower, axes) if isinstance(lower, Array) else lower  # static bounds must stay so
    return lax.fori_loop(
        lower, upper, lambda i, carry: vary(body(i, carry), axes), vary(start, axes), **options
    )


def scan(
    body: Callable[[T, Any], tuple[T, Any]], start: T, rows: object = None, **options: Any
) -> tuple[T, Any]:
    def any_row(stack: Array) -> Array:
        return jnp.zeros_like(stack, shape=stack.shape[1:])

    axes = _axes_of_result(lambda: (start, rows, body(start, jax.tree.map(any_row, rows))))

    def step(carry: T, row: Any) -> tuple[T, Any]:
        carry, result = body(carry, row)
        return vary(carry, axes), result

    return lax.scan(step, vary(start, axes), rows, **options)


def switch(index: ArrayLike, branches: Sequence[Callable[..., T]], *operands: object) -> T:
    """If `vmap` may batch the index, the branches must take all their arrays as operands."""
    branches, operands = _agreeing(index, branches, operands)
    return lax.switch(index, branches, *operands)


def cond(condition: ArrayLike, if_true: Callable[..., T], if_false: Callable[..., T], *operands: object) -> T:
    (if_true, if_false), operands = _agreeing(condition, (if_true, if_false), operands)
    return lax.cond(condition, if_true, if_false, *operands)


def transposed(linear: Callable[[Array], Array], y: Array, like: Array) -> Array:
    """The transpose of a linear map, at y. Left alone, JAX would sum it over the devices that differ."""
    axes = _axes_of_result(lambda: (y, linear(like)))
    return jax.vjp(linear, vary(like, axes))[1](vary(y, axes))[0]


def alike(tree: T) -> T:
    """The tree, with all arrays varying along the axes along which one does."""
    return vary(tree, varying_axes(tree))


def varying_axes(tree: object) -> Axes:
    if not manual_axes():
        return frozenset()
    return _union([jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)])


def vary(tree: T, axes: Collection[Hashable]) -> T:
    def cast(leaf: object) -> object:
        missing = tuple(axis for axis in manual_axes() if axis in axes and axis not in varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing and is_numeric(leaf) else leaf

    return jax.tree.map(cast, tree) if axes else tree


def manual_axes() -> tuple[Hashable, ...]:
    """The mesh axes of the `shard_map` that this call is in, if any."""
    return jax.sharding.get_abstract_mesh().manual_axes


def _agreeing(
    index: ArrayLike, branches: Sequence[Callable[..., T]], operands: tuple[object, ...]
) -> tuple[list[Callable[..., T]], tuple[object, ...]]:
    axes = _axes_of_result(lambda: (index, operands, [branch(*operands) for branch in branches]))

    def agreeing(branch: Callable[..., T]) -> Callable[..., T]:
        return lambda *operands: vary(branch(*operands), axes)

    return list(map(agreeing, branches)), vary(operands, axes)


def _axes_of_result(compute: Callable[[], object]) -> Axes:
    return _union(jax.make_jaxpr(compute)().out_avals) if manual_axes() else frozenset()


def _union(types: Sequence[Any]) -> Axes:
    return frozenset(axis for aval in types for axis in aval.manual_axis_type.varying)
