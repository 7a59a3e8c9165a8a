"""How a driver is entered from a user's program, whichever transformations and modes that is in."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
from jax.sharding import AbstractMesh, PartitionSpec
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.numerics import IS_JAXLIB_0_10
from jddvi._base.pytree import is_numeric, take_numbers
from jddvi._base.types import T
from jddvi._base.user_code.tracing import Frozen, freeze, is_transformed

P = ParamSpec("P")

# XLA's earlier code generator for CPUs, which later versions lack. It compiles a solve in about half the time
# and its code is about as fast, except that it runs each reduction on one core.
QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}


def transferring(fn: Callable[P, T]) -> Callable[P, T]:
    """Mark a public function. It checks its input on the host, and a transfer guard is not meant for that."""

    @functools.wraps(fn)
    def call(*args: P.args, **options: P.kwargs) -> T:
        with jax.transfer_guard("allow"):
            return fn(*args, **options)

    return call


def compiled(fn: Callable[P, T], *, prefers_quick: bool = False) -> Callable[P, T]:
    """`jax.jit` for a driver. Its keyword-only arguments are static.

    If an argument holds user code, the driver is traced again at each call: see `user_code/tracing.py`.
    """

    @functools.wraps(fn)
    def body(*args: Any, **options: Any) -> T:
        return _in_plain_types(functools.partial(fn, **options), args)

    jit = functools.partial(jax.jit, body, static_argnames=inspect.getfullargspec(fn).kwonlyargs)
    jitted, quickly_jitted = jit(), jit(compiler_options=QUICK_OPTIONS)

    @functools.wraps(fn)
    def call(*args: P.args, **options: P.kwargs) -> T:
        if holds_user_code(args):
            return _run(freeze(Partial(functools.partial(body, **options), *args)))
        is_quick = prefers_quick and _compiles_quickly(args[0])
        return (quickly_jitted if is_quick else jitted)(*args, **options)

    return call


def quickly_compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """`compiled` for a long program, or one that runs once.

    Outside any transformation it gets `QUICK_OPTIONS`, if the storage form in its first argument says so.
    """
    return compiled(fn, prefers_quick=True)


def repeatable(fn: Callable[..., T], held: object, *example: object) -> Callable[..., T]:
    """A `compiled` function with its first argument bound, so that user code in that is traced only once."""
    if not holds_user_code(held):
        return functools.partial(fn, held)
    return functools.partial(_run, freeze(Partial(fn.__wrapped__, held), *example))  # type: ignore[attr-defined]


def is_builtin(value: object) -> bool:
    """Whether the class of a value is one of this package. A user's subclass is not."""
    return type(value).__module__.startswith("jddvi.")


def holds_user_code(tree: object) -> bool:
    def is_foreign(node: object) -> bool:
        return not (node is None or type(node) in (tuple, list) or is_builtin(node))

    return not all(map(is_numeric, jax.tree.leaves(tree, is_leaf=is_foreign)))


def explicit_mesh(tree: object) -> AbstractMesh | None:
    """The mesh with Explicit axes that is set, or that an array of the tree lies on."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    context = jax.sharding.get_abstract_mesh()
    meshes = [jax.typeof(array).sharding.mesh for array in arrays] if context.empty else [context]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _compiles_quickly(tree: object) -> bool:
    def can_tell(node: object) -> bool:
        return hasattr(type(node), "compiles_quickly")

    if not IS_JAXLIB_0_10 or is_transformed() or jax.default_backend() != "cpu":
        return False
    return next((node.compiles_quickly for node in jax.tree.leaves(tree, can_tell) if can_tell(node)), False)


@jax.jit
def _run(frozen: Frozen, *args: object) -> Any:
    return frozen(*args)


def _in_plain_types(fn: Callable[..., T], args: tuple[object, ...]) -> T:
    """`fn(*args)`, where all arrays vary alike and the compiler places them.

    With Explicit axes, each gather and each loop would have to name its sharding, also for a `vmap` outside.
    """
    numbers, skeleton = take_numbers(args)

    def run(numbers: list[ArrayLike]) -> T:
        return fn(*skeleton.filled(varying.alike(numbers)))

    if (mesh := explicit_mesh(numbers)) is None:
        return run(numbers)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(numbers)
