"""Meshes, and arrays that lie on several devices or processes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh

T = TypeVar("T")
MESSAGE_BYTES = 1024
SHARED_ERRORS = (ValueError, OSError)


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


def spans_processes(tree: Any) -> bool:
    """Whether other processes hold a part of these arrays."""
    return not all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree))


def to_host(array: jax.Array) -> np.ndarray:
    """The whole of an array, on every process that holds a part of it."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


def on_all_processes(action: Callable[[], T], *, shared: bool) -> T:
    """`action()`. If the work is `shared`, bad input on one process raises on all, so that none waits."""
    if not shared:
        return action()
    failure, report = None, b""
    try:
        result = action()
    except SHARED_ERRORS as error:
        failure, report = error, (b"O" if isinstance(error, OSError) else b"V") + str(error).encode()
    reports = multihost_utils.process_allgather(
        np.frombuffer(report.ljust(MESSAGE_BYTES), np.uint8, MESSAGE_BYTES)
    )
    if failure is not None:
        raise failure
    for process, row in enumerate(reports):
        if text := row.tobytes().decode(errors="replace").strip():
            raise (OSError if text[0] == "O" else ValueError)(f"On process {process}: {text[1:]}")
    return result


def on_first_process(action: Callable[[], T], like: T, *, shared: bool) -> T:
    """`action()`. If the work is `shared`, only process 0 runs it, and all get its result or its error.

    The result is a pytree with the shapes and dtypes of `like`.
    """
    if not shared:
        return action()
    result = on_all_processes(action if jax.process_index() == 0 else lambda: like, shared=True)
    return multihost_utils.broadcast_one_to_all(result)
