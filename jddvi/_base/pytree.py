"""Frozen dataclasses that JAX can pass through `jit`, `vmap` and `scan`."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Declare a field that shapes the compiled program, such as a size, and is not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class PyTree:
    """Makes each subclass a frozen dataclass whose fields are leaves, unless marked `static`."""

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        leaves = [field.name for field in fields if not field.metadata.get("static")]
        statics = [field.name for field in fields if field.metadata.get("static")]

        # The class is part of the static data. With `register_dataclass`, JAX 0.10 takes two classes with the
        # same fields for one structure, and `jit` may then run the program of one for the other.
        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, name) for name in leaves], (cls, *(getattr(node, name) for name in statics))

        def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, static_data = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), static_data

        def unflatten(static_data: tuple[Any, ...], children: Any) -> Any:
            node = object.__new__(cls)  # past `__post_init__`, since JAX rebuilds nodes from arbitrary leaves
            vars(node).update(zip((*leaves, *statics), (*children, *static_data[1:]), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **fields: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]
