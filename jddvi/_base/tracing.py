"""A user's function, traced once and held as a pytree."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.sharding import AbstractMesh, use_abstract_mesh
from jax.tree_util import Partial


def freeze(fn: Callable[..., Any], *example: Any, then: Callable[..., Any]) -> Partial:
    """`then(fn, *args)` as it is now, for arguments with the shapes and dtypes of `example`.

    Left to `jit`, a function would be traced at some later time and remembered by its identity. A variable
    that it reads may have changed by then, and the result would be silently that of other numbers.

    The leaves are the arguments of a `Partial`, then the arrays that `fn` closes over. So those can be
    differentiated too, and are not compiled into a program.
    """
    partial = fn if isinstance(fn, Partial) else Partial(fn)
    trace = jax.make_jaxpr(lambda partial, *args: then(partial, *args), return_shape=True)
    with use_abstract_mesh(AbstractMesh((), ())):  # a trace that names no mesh can run on any
        closed, shapes = trace(partial, *example)
    parameters, structure = jax.tree.flatten(partial)
    program = _Program(closed, jax.tree.structure(shapes), structure)
    return Partial(program, *jax.tree.map(_immutable, (parameters, list(closed.consts))))


def uses_devices(frozen: Partial) -> bool:
    """Whether a frozen function splits work across devices by itself."""
    return isinstance(frozen.func, _Program) and "shard_map[" in frozen.func.text


def is_traced(*trees: Any) -> bool:
    """Whether work on these arrays would be traced, as it is inside `jit` even if they are constants."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((trees, jnp.negative(1))))


def _immutable(value: Any) -> jax.Array:
    return value if isinstance(value, jax.Array) else jnp.array(value)


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a trace holds but does not print, such as those that an inner `jit` closes over."""
    for equation in jaxpr.eqns:
        yield from (x.val for x in equation.invars if isinstance(x, Literal) and np.ndim(x.val))
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from getattr(inner, "consts", ())
                yield from _inner_constants(inner)


def _identity(constant: Any) -> Any:
    """A JAX array never changes. A NumPy array may, and each trace wraps it anew."""
    return (
        id(constant)
        if isinstance(constant, jax.Array)
        else hashlib.sha256(np.asarray(constant).tobytes()).digest()
    )


class _Program:
    """A trace, equal to any other of the same function that does the same, so that both compile once."""

    def __init__(self, closed: Any, results: Any, source: Any) -> None:
        self._jaxpr, self._results = closed.jaxpr, results
        self._dtypes = [aval.dtype for aval in closed.in_avals]
        self.text = str(closed.jaxpr)
        self._key = source, results, self.text, tuple(map(_identity, _inner_constants(closed.jaxpr)))

    def __call__(self, parameters: list[Any], constants: list[Any], *args: Any) -> Any:
        given = zip(jax.tree.leaves((parameters, args)), self._dtypes, strict=True)
        inputs = [x if getattr(x, "dtype", None) == dtype else jnp.asarray(x, dtype) for x, dtype in given]
        return self._results.unflatten(jax.core.eval_jaxpr(self._jaxpr, constants, *inputs))

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key
