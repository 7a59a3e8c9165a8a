"""Frozen dataclasses that JAX can pass through `jit`, `vmap` and `scan`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that shapes the compiled program, such as a size, and is not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def coded(encode: Callable[[object], object], decode: Callable[[object], object]) -> Any:
    """Declare a field that JAX sees in another form than users do."""
    return dataclasses.field(metadata={"encode": encode, "decode": decode})


@dataclass_transform(frozen_default=True, field_specifiers=(static, coded, dataclasses.field))
class PyTree:
    """Makes each subclass a frozen dataclass whose fields are leaves, unless marked `static`."""

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        leaves = [field.name for field in fields if not field.metadata.get("static")]
        statics = [field.name for field in fields if field.metadata.get("static")]
        codes = {leaves.index(field.name): field.metadata for field in fields if "encode" in field.metadata}

        # The class is part of the static data. With `register_dataclass`, JAX 0.10 takes two classes with the
        # same fields for one structure, and `jit` may then run the program of one for the other.
        def flatten(node: object) -> tuple[list[object], tuple[object, ...]]:
            children = [getattr(node, name) for name in leaves]
            for i, code in codes.items():
                children[i] = code["encode"](children[i])
            return children, (cls, *(getattr(node, name) for name in statics))

        def flatten_with_keys(node: object) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            children, static_data = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), static_data

        def unflatten(static_data: tuple[object, ...], children: Any) -> "PyTree":
            node = object.__new__(cls)  # past `__post_init__`, since JAX rebuilds nodes from arbitrary leaves
            vars(node).update(zip((*leaves, *statics), (*children, *static_data[1:]), strict=True))
            for i, code in codes.items():
                vars(node)[leaves[i]] = code["decode"](children[i])
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **fields: object) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"
    )


def is_numeric(leaf: object) -> bool:
    return is_array(leaf) or isinstance(leaf, int | float | complex)


class Skeleton(NamedTuple):
    """A pytree whose numbers were taken out. A user's object may have leaves that JAX cannot pass around."""

    structure: Any
    leaves: tuple[object, ...]  # None in the place of each number

    def filled(self, numbers: Iterable[object]) -> Any:
        numbers = iter(numbers)
        return self.structure.unflatten([next(numbers) if leaf is None else leaf for leaf in self.leaves])


def take_numbers(tree: object, is_taken: Callable[[object], bool] = is_numeric) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if is_taken(leaf) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if is_taken(leaf)], Skeleton(structure, rest)


def stop_gradient(tree: T) -> T:
    """`lax.stop_gradient` for a tree that may hold a user's object."""
    numbers, skeleton = take_numbers(tree)
    return skeleton.filled(jax.lax.stop_gradient(numbers))


def moving_jvp(fn: Callable[[T], Any], tree: T, tangent: T) -> tuple[Any, Any]:
    """`jax.jvp` with respect to only those leaves whose tangent is not a symbolic zero."""
    leaves, structure = jax.tree.flatten(tree)
    changes = {i: x for i, x in enumerate(jax.tree.leaves(tangent)) if not isinstance(x, SymbolicZero)}

    def of_moving(moving: dict[int, Any]) -> Any:
        return fn(jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in changes},), (changes,))
