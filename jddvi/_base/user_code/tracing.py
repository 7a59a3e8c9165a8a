"""A user's function or object, traced as it is now and held as a pytree.

Left to `jit`, a function would be traced once and remembered by its identity. A variable that it reads may
have changed since, and the result would silently be that of other numbers. So user code is traced at every
call that is handed it, and a compiled program is reused only for an equal trace.
"""

import hashlib
import pickle
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jddvi._base.pytree import PyTree, Skeleton, is_array, is_numeric, static, take_numbers
from jddvi._base.types import EitherArray
from jddvi._base.user_code.identity import digest
from jddvi._base.user_code.program import Program, equations, lift_data, with_own_constants


class Frozen(PyTree):
    """A function as it was when it was traced. Its data are leaves, so they can be mapped and differentiated.

    Attributes:
        parameters: the arrays of a function that is a pytree, and all numbers of a `Partial`.
        constants: the other arrays and floats that it read.
    """

    parameters: list[ArrayLike]
    constants: list[ArrayLike]
    program: Program = static()

    def __call__(self, *args: object) -> Any:
        return self.program(*self.constants, *self.parameters, *jax.tree.leaves(args))

    @property
    def batch_shape(self) -> tuple[int, ...] | None:
        """The axes that stacking has added to the leaves, or None if there are no leaves to tell."""
        for leaf, aval in zip(self.constants + self.parameters, self.program.input_types, strict=False):
            return np.shape(leaf)[: np.ndim(leaf) - aval.ndim]
        return None


def _call(fn: Callable[..., object], *args: object) -> object:
    return fn(*args)


def freeze(
    fn: Callable[..., object], *example: object, then: Callable[..., object] = _call, lasting: bool = False
) -> Frozen:
    """`then(fn, *args)` as it is now, for arguments of the types of `example`.

    A `lasting` result is kept beyond the present call, and can be pickled.
    """
    parameters, skeleton = take_numbers(fn, is_numeric if isinstance(fn, Partial) else is_array)
    source = _Source(skeleton, then, parameters, example)
    program, constants = source.traced(lasting)
    data = [*constants, *parameters]
    data = [_immutable(x, aval) for x, aval in zip(data, program.input_types, strict=False)]
    return Frozen(data[len(constants) :], data[: len(constants)], program)


def freeze_record(record: object, shape: tuple[int, ...], dtype: np.dtype) -> Frozen | None:
    """An optional function of the values, as it is now."""
    if record is not None and not callable(record):
        raise TypeError(f"record must be a function of the values, not {type(record).__name__}")
    return None if record is None else freeze(record, jax.ShapeDtypeStruct(shape, dtype))


def is_traced(*trees: object) -> bool:
    """Whether work on these arrays would be traced, as it is inside `jit` even if they are constants."""
    probe = jnp.negative(1) if is_transformed() else None  # it would be compiled otherwise
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((trees, probe)))


def is_transformed() -> bool:
    """Whether this call is inside any transformation."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def _immutable(value: object, aval: ShapedArray) -> EitherArray:
    return value if isinstance(value, jax.Array) else np.array(value, aval.dtype)


class _Source(NamedTuple):
    """What a program was traced from. A jaxpr cannot be pickled, so this is, and is traced again."""

    skeleton: Skeleton
    then: Callable[..., object]
    parameters: list[Any]  # arrays, or only their types
    example: tuple[object, ...]

    def traced(self, lasting: bool) -> tuple[Program, list[ArrayLike]]:
        def run(parameters: list[ArrayLike], *args: object) -> Any:
            return self.then(self.skeleton.filled(parameters), *args)

        closed, results = jax.make_jaxpr(run, return_shape=True)(self.parameters, *self.example)
        jaxpr, constants = lift_data(closed)
        if not lasting:
            return Program(jaxpr, jax.tree.structure(results)), constants
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals]
        source = None if is_transformed() else self._replace(parameters=types[: len(self.parameters)])
        return Program(with_own_constants(jaxpr), jax.tree.structure(results), source), constants

    def reduce(self, program: Program) -> tuple[object, ...]:
        """For `pickle`. A function that has changed is refused now, and not only when it is loaded."""
        try:
            saved = pickle.dumps(self)
        except (AttributeError, pickle.PicklingError):  # a lambda or a closure
            import cloudpickle

            saved = cloudpickle.dumps(self)
        _restore(saved, _summary(program))
        return _restore, (saved, _summary(program))


def _restore(saved: bytes, summary: str) -> Program:
    program, _ = pickle.loads(saved).traced(lasting=True)
    if _summary(program) != summary:
        raise ValueError(
            "the model's function now computes something else than when the model was built, so the model "
            "cannot pass through pickle. Keep the function, the version of JAX and its x64 mode as they "
            "were, or pickle mdp.tabulate()"
        )
    return program


def _summary(program: Program) -> str:
    """The printed program without addresses, and the arrays that printing leaves out."""
    inner = [x for step in equations(program.jaxpr) for x in jax.tree.leaves(list(step.params.values()))]
    arrays = [jax.random.key_data(x) if _is_key(x) else x for y in inner for x in getattr(y, "consts", ())]
    text = re.sub(r"0x[0-9a-f]+", "", str(program.jaxpr))
    return hashlib.sha256(text.encode() + b"".join(map(digest, arrays))).hexdigest()


def _is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
