"""Meshes, and arrays that lie on several devices or processes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray, T

MESSAGE_BYTES = 1024
SHARED_ERRORS = (ValueError, OSError)  # other processes raise these as they are, and others as RuntimeError


def automatic_mesh(mesh: Mesh | None) -> Mesh:
    """The mesh, by default of all devices, with axes along which the compiler may place arrays freely."""
    if mesh is None:
        mesh = Mesh(np.array(jax.devices()), ("devices",))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}: see jax.make_mesh")
    processes = {device.process_index for device in mesh.devices.flat}
    if processes != {jax.process_index()} and len(processes) != jax.process_count():
        raise ValueError("mesh must have devices of every process, or only of this one")
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def along_first_axis(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def place(array: EitherArray, mesh: Mesh, *, split: bool = False) -> Array:
    """The array on every device, or `split` along its first axis."""
    sharding = along_first_axis(mesh) if split else NamedSharding(mesh, PartitionSpec())
    if not is_concrete(array):
        return jax.jit(lambda x: x, out_shardings=sharding)(array)
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def run_length(size: int, mesh: Mesh) -> int:
    """How many of `size` rows each device gets."""
    return -(-size // mesh.size)


def run_starts(size: int, mesh: Mesh) -> Array:
    """The first of `size` rows that each device gets, held by that device."""
    return place(np.arange(mesh.size, dtype=np.int32) * run_length(size, mesh), mesh, split=True)


def stack_shares(array: Array, axis: int, num_devices: int) -> Array:
    """Cut one axis into equal runs, filled up with zeros, and stack them along a new first axis."""
    axis %= array.ndim
    widths = [(0, -size % num_devices if i == axis else 0) for i, size in enumerate(array.shape)]
    shape = (*array.shape[:axis], num_devices, -1, *array.shape[axis + 1 :])
    return jnp.moveaxis(jnp.pad(array, widths).reshape(shape), axis, 0)


def place_shares(array: Any, axis: int, mesh: Mesh) -> Array:
    """`stack_shares`, with each share on its device. A concrete array is cut on the host, share by share."""
    if not is_concrete(array):
        return place(stack_shares(array, axis, mesh.size), mesh, split=True)
    whole = np.moveaxis(np.asarray(array), axis, 0)
    size, shape = run_length(len(whole), mesh), list(array.shape)
    shape[axis] = size

    def share(index: Any) -> np.ndarray:
        part, filled = whole[(index[0].start or 0) * size :][:size], np.zeros(shape, whole.dtype)
        np.moveaxis(filled, axis, 0)[: len(part)] = part
        return filled[None]

    return jax.make_array_from_callback((mesh.size, *shape), along_first_axis(mesh), share)


def spans_processes(tree: object) -> bool:
    """Whether other processes hold a part of these arrays."""
    return not all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree))


def to_host(array: jax.Array) -> np.ndarray:
    """The whole of an array, on every process that holds a part of it."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


def on_all_processes(action: Callable[[], T], *, shared: bool) -> T:
    """`action()`. If the work is `shared`, an error on one process raises on all, so that none waits."""
    if not shared:
        return action()
    failure, report = None, b""
    try:
        result = action()
    except Exception as error:
        kind = next((i for i, cls in enumerate(SHARED_ERRORS) if isinstance(error, cls)), len(SHARED_ERRORS))
        name = "" if type(error) in SHARED_ERRORS else f"{type(error).__name__}: "
        failure, report = error, f"{kind}{name}{error}".encode()
    reports = multihost_utils.process_allgather(
        np.frombuffer(report.ljust(MESSAGE_BYTES), np.uint8, MESSAGE_BYTES)
    )
    if failure is not None:
        raise failure
    for process, row in enumerate(reports):
        if text := row.tobytes().decode(errors="replace").strip():
            raise (*SHARED_ERRORS, RuntimeError)[int(text[0])](f"On process {process}: {text[1:]}")
    return result


def on_first_process(action: Callable[[], T], like: T, *, shared: bool) -> T:
    """`action()`. If the work is `shared`, only process 0 runs it, and all get its result or its error.

    The result is a pytree with the shapes and dtypes of `like`.
    """
    if not shared:
        return action()
    result = on_all_processes(action if jax.process_index() == 0 else lambda: like, shared=True)
    return multihost_utils.broadcast_one_to_all(result)
