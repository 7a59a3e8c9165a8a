"""Calls from a compiled program to NumPy on the host.

`with jax.enable_x64(True)` holds for one thread. A callback runs on another, where JAX would round its
arguments to 32 bits, so they travel as their bits.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.numerics import is_concrete, to_device
from jddvi._base.types import T


def on_host(compute: Callable[..., T], shapes: T, *inputs: object) -> T:
    """`compute(*inputs)` now or, if they are traced, once they are known. Results have up to 32 bits."""
    if is_concrete(inputs):
        return to_device(compute(*jax.tree.map(np.asarray, inputs)))
    call, words = _in_words(compute, inputs)
    return jax.pure_callback(call, shapes, *words, vmap_method="sequential")


def tell_host(action: Callable[..., None], *inputs: object) -> None:
    """`on_host` for an action that has no result."""
    if not any(isinstance(x, jax.core.Tracer) for x in inputs):
        return action(*inputs)
    call, words = _in_words(action, inputs)
    return jax.debug.callback(call, *words)


def _in_words(fn: Callable[..., T], inputs: object) -> tuple[Callable[..., T], list[jax.Array]]:
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, lax.stop_gradient(inputs)))
    types = [(x.shape, x.dtype) for x in leaves]

    def call(*words: Array) -> T:
        arrays = (
            np.ravel(np.asarray(x)).view(dtype).reshape(shape)
            for x, (shape, dtype) in zip(words, types, strict=True)
        )
        return fn(*jax.tree.unflatten(structure, arrays))

    return call, [lax.bitcast_convert_type(x, np.uint32) if x.dtype.itemsize == 8 else x for x in leaves]
