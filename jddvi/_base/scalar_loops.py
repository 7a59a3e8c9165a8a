"""Loops that touch a few scalars in each round, for algorithms that must take one entry after another.

XLA's compiler for CPUs turns a nest of such loops into one native function that updates its arrays in place,
at a few nanoseconds for each round. A loop whose nest touches about 1 KB, or holds a scatter, is run
operation by operation instead, a hundred times slower, and so is any loop on an accelerator. After jaxlib
0.10, so is a loop with more than eight kernels, of which an inner loop or a branch counts as one.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array, lax

from jddvi._base import varying
from jddvi._base.types import T

P = ParamSpec("P")
Seen = TypeVar("Seen")


def read(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def fold(first: Array, end: Array, body: Callable[[Array, T], T], start: T) -> T:
    """`fori_loop` that counts in int32."""
    return fold_ahead(first, end, lambda *_: None, lambda i, _, state: body(i, state), start)


def fold_ahead(
    first: Array, end: Array, peek: Callable[[Array, T], Seen], body: Callable[[Array, Seen, T], T], start: T
) -> T:
    """`fold` of `body(i, peek(i, state), state)`, where the round before has made the reads of `peek`.

    XLA copies a whole array if a round overwrites it and uses one of its old entries for anything else.
    """

    def step(carry: tuple[Array, Seen, T]) -> tuple[Array, Seen, T]:
        following, state = carry[0] + 1, body(*carry)
        return following, peek(following, state), state

    return varying.while_loop(lambda carry: carry[0] < end, step, (first, peek(first, start), start))[2]


def sequential(fn: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` for a nest of scalar loops. Its keyword-only arguments are static, and it has no derivative.

    `vmap` runs it for one instance after another, since each write would otherwise become a scatter.
    """

    @functools.wraps(fn)
    def call(*args: P.args, **options: P.kwargs) -> T:
        return jax.custom_batching.sequential_vmap(functools.partial(fn, **options))(*varying.alike(args))

    return jax.jit(call, static_argnames=inspect.getfullargspec(fn).kwonlyargs)


def by_instance(fn: Callable[..., T], operands: object, vector: Array | None = None) -> T:
    """`fn(operands, vector)`, which `vmap` runs for one instance after another unless only the vector varies.

    So a batch holds the intermediate results of one instance at a time, or shares those of the operands.
    """
    mapped = jax.custom_batching.custom_vmap(fn)

    @mapped.def_vmap
    def rule(size: int, batched: list[Any], *args: object) -> tuple[T, Any]:
        leaves, structure = jax.tree.flatten(args)
        varies = jax.tree.leaves(batched)

        def one(own: dict[int, Array]) -> T:
            return mapped(*jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)]))

        if any(jax.tree.leaves(batched[0])):
            results = lax.map(one, {i: leaf for i, leaf in enumerate(leaves) if varies[i]})
        else:
            results = jax.vmap(functools.partial(fn, args[0]))(args[1])
        return results, jax.tree.map(lambda _: True, results)

    return mapped(*varying.alike((operands, vector)))
