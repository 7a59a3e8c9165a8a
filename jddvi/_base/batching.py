"""Branches that stay branches under `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jddvi._base import varying
from jddvi._base.numerics import select
from jddvi._base.types import T


def when(condition: Array, compute: Callable[[], T], *, otherwise: T) -> T:
    """`compute()` if `condition`. Under `vmap` it runs only if some instance needs it, unlike `lax.cond`."""
    return varying.cond(
        jax.jit(_in_any_instance)(condition),
        lambda: select(jax.jit(_in_this_instance)(condition), compute(), otherwise),
        lambda: otherwise,
    )


def while_with_scratch(
    goes_on: Callable[[T], Array], body: Callable[[T], T], start: T, with_scratch: Callable[[T, T], T]
) -> T:
    """A `while_loop` whose carry has a large part that nothing reads afterwards.

    Under `vmap`, `lax.while_loop` copies the whole carry in each round, to keep the instances that are done.
    This does not keep the part that `with_scratch(old, new)` takes from the new carry.
    """

    def step(carry: tuple[T, Array]) -> tuple[T, Array]:
        old, is_active = carry
        new = body(old)
        new = select(jax.jit(_in_this_instance)(is_active), new, with_scratch(old, new))
        return new, goes_on(new)

    def any_goes_on(carry: tuple[T, Array]) -> Array:
        return jax.jit(_in_any_instance)(carry[1])

    return varying.while_loop(any_goes_on, step, (start, goes_on(start)))[0]


def may_hold(condition: Array) -> bool:
    """False if it is known now that the condition holds in no instance, as it can be outside `jit`."""
    if isinstance(condition, jax.core.Tracer):
        condition = _in_any_instance(condition)
    return isinstance(condition, jax.core.Tracer) or bool(condition)


@jax.custom_batching.custom_vmap
def _in_any_instance(condition: Array) -> Array:
    return condition


@_in_any_instance.def_vmap
def _across_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_instance(condition.any()), False


@jax.custom_batching.custom_vmap
def _in_this_instance(condition: Array) -> Array:
    """For a condition that holds in some instance. Without `vmap` it is a constant, and costs no kernel."""
    return jnp.array(True)


@_in_this_instance.def_vmap
def _by_instance(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]
