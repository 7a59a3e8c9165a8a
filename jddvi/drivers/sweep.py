"""`sweep`: one function over many instances."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, use_abstract_mesh

from jddvi._base import checks
from jddvi._base.devices import automatic_mesh, to_host
from jddvi._base.entry import explicit_mesh, transferring
from jddvi._base.types import EitherArray
from jddvi._base.user_code.tracing import Frozen, freeze, is_traced
from jddvi.solvers.solution import AverageSolution, Solution, report
from jddvi.solvers.status_line import StatusLine

BAR_WIDTH = 20


@transferring
def sweep(
    fn: Callable[[Any], Any],
    inputs: object,
    *,
    batch_size: int | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Any:
    """Compute `jax.vmap(fn)(inputs)` in chunks and across devices, with one compilation.

    Each device runs its own loops, so a slow instance holds up only its own batch. Under `jax.distributed`,
    every process passes all inputs and gets all results.

    Args:
        fn: a function of one instance.
        inputs: a pytree of arrays whose first axis runs over the instances, of any number.
        batch_size: the most instances that a device takes at once; by default its whole share.
        progress: show a progress bar on stderr.
        mesh: the devices, by default all. If `fn` uses a sharded model, that model keeps the devices, and the
            batches take turns.

    Returns:
        What `fn` returns, with a first axis over the instances.

    Raises:
        ValueError: if the arrays in `inputs` have no first axis or differ in length, or `batch_size` is not a
            positive integer.

    Warns:
        ConvergenceWarning: if `fn` returns solutions and one did not converge. If `fn` returns only their
            values, there is no warning.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> discounts = jnp.array([0.5, 0.75, 0.9])
        >>> solutions = jddvi.sweep(lambda g: jddvi.solve(mdp.replace(discount=g)), discounts, batch_size=2)
        >>> print(solutions.values[:, 1].round())
        [ 2.  4. 10.]
    """
    count, mesh = _count_instances(inputs), automatic_mesh(mesh)
    limit = None if batch_size is None else checks.check_count(batch_size, "batch_size")
    show = functools.partial(_show, StatusLine(), count) if progress else None
    if jax.export.is_symbolic_dim(count) or count == 0:
        return jax.vmap(fn)(inputs)
    if is_traced(inputs) and (explicit_mesh(inputs) or not jax.sharding.get_abstract_mesh().empty):
        return _sweep_in_place(fn, inputs, _chunks(count, limit, 1), count, show)

    chunks = _chunks(count, limit, mesh.size)
    batch = jax.tree.map(lambda x: _type_of_batch(x, chunks.shape[1] // mesh.size), inputs)
    with use_abstract_mesh(AbstractMesh((), ())):  # a trace that names no mesh can run on any
        batched = freeze(fn, batch, then=lambda fn, batch: jax.vmap(fn)(batch))
    if mesh.size > 1 and _uses_devices(batched):  # a sharded model has them all, so its instances take turns
        size = chunks.shape[1] // mesh.size
        return sweep(fn, inputs, batch_size=size, progress=progress, mesh=_default_device())

    if is_traced(inputs, batched):
        return _sweep_traced(lambda chunk: _run_chunk(batched, chunk, mesh), inputs, chunks, count, show)
    with jax.set_mesh(None):
        results = _sweep_on_host(batched, inputs, chunks, count, mesh, show)
    for node in jax.tree.leaves(results, is_leaf=lambda x: isinstance(x, Solution | AverageSolution)):
        if isinstance(node, Solution | AverageSolution):
            _warn_as_vmap_would(node)
    return results


def _sweep_on_host(
    batched: Frozen, inputs: object, chunks: np.ndarray, count: int, mesh: Mesh, show: Any
) -> Any:
    inputs, parts = jax.tree.map(_unbound, inputs), []
    if not _uses_devices(batched):
        batched = jax.tree.map(_unbound, batched)
    for chunk in chunks:
        if show:
            show(chunk[0])
        parts.append(jax.block_until_ready(_run_chunk(batched, _pick(inputs, chunk), mesh)))
    if show:
        show(count)
    return jax.tree.map(lambda *pieces: _join(pieces, count), *parts)


def _sweep_traced(
    batched: Callable[[Any], Any],
    inputs: object,
    chunks: np.ndarray,
    count: int,
    show: Callable[[Array], None] | None,
) -> Any:
    inputs = jax.tree.map(jnp.asarray, inputs)

    def run(chunk: Array) -> Any:
        results = batched(_pick(inputs, chunk))
        if show:
            jax.debug.callback(show, chunk[-1] + 1)
        return results

    return jax.tree.map(lambda x: x.reshape(chunks.size, *x.shape[2:])[:count], lax.map(run, chunks))


def _sweep_in_place(
    fn: Callable[[Any], Any],
    inputs: object,
    chunks: np.ndarray,
    count: int,
    show: Callable[[Array], None] | None,
) -> Any:
    """Under a transformation that has a mesh of its own, which then decides where the instances run."""
    if len(chunks) == 1:
        results = jax.vmap(fn)(inputs)
        if show:
            jax.debug.callback(show, count)
        return results
    if mesh := explicit_mesh(inputs):  # a chunk cannot be picked from an axis that is split
        inputs = jax.sharding.reshard(inputs, NamedSharding(mesh, PartitionSpec()))
    return _sweep_traced(jax.vmap(fn), inputs, chunks, count, show)


def _chunks(count: int, batch_size: int | None, num_devices: int) -> np.ndarray:
    """The instances of each chunk. A short last one repeats the last instance, so one program serves all."""
    num_chunks = 1 if batch_size is None else -(-count // (batch_size * num_devices))
    size = -(-count // (num_chunks * num_devices)) * num_devices
    return np.minimum(np.arange(num_chunks * size), count - 1).reshape(num_chunks, size)


def _type_of_batch(array: EitherArray, size: int) -> jax.ShapeDtypeStruct:
    whole = jax.typeof(array)
    return jax.ShapeDtypeStruct((size, *whole.shape[1:]), whole.dtype, weak_type=whole.weak_type)


def _uses_devices(batched: Frozen) -> bool:
    return batched.program.uses("shard_map")


@functools.partial(jax.jit, static_argnames="mesh")
def _run_chunk(batched: Frozen, chunk: object, mesh: Mesh) -> Any:
    """The results of one chunk, on every device."""
    if mesh == _default_device():
        return batched(chunk)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    mapped = jax.shard_map(
        lambda fn, batch: fn(batch), mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return lax.with_sharding_constraint(mapped(batched, chunk), NamedSharding(mesh, whole))


def _count_instances(inputs: object) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(inputs)]
    if not shapes or () in shapes:
        raise ValueError(
            "each leaf of inputs must be an array with a first axis over the instances. "
            "Turn a list of numbers into an array, and let fn close over what all instances share"
        )
    if len(counts := sorted({shape[0] for shape in shapes})) > 1:
        raise ValueError(f"the arrays in inputs must be equally long, but have the lengths {counts}")
    return counts[0]


def _pick(inputs: object, indices: EitherArray) -> object:
    return jax.tree.map(lambda x: x[indices], inputs)


def _join(pieces: tuple[Array, ...], count: int | None = None) -> Array:
    """One array that is bound to no device, like a result of `vmap`."""
    if jnp.issubdtype(pieces[0].dtype, jax.dtypes.prng_key):
        bits = _join(tuple(map(jax.random.key_data, pieces)), count)
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(pieces[0]))
    parts = [to_host(piece) for piece in pieces]
    return jnp.asarray(parts[0] if count is None else np.concatenate(parts)[:count])


def _unbound(array: Any) -> Any:
    """The array, free to go to any device."""
    return _join((array,)) if getattr(array, "committed", False) else array


def _default_device() -> Mesh:
    return automatic_mesh(Mesh(np.array(jax.local_devices()[:1]), ("devices",)))


def _warn_as_vmap_would(solutions: Any) -> None:
    statuses, bounds = jnp.ravel(solutions.status), solutions.error_bound.ravel()
    blank = jax.tree.map(lambda _: None, solutions)
    jax.vmap(lambda status, bound: report(blank.replace(status=status, error_bound=bound)))(statuses, bounds)


def _show(line: StatusLine, count: int, done: EitherArray) -> None:
    bar = "#" * (BAR_WIDTH * int(done) // count)
    line.show(f"[{bar:<{BAR_WIDTH}}] {int(done):,}/{count:,}", last=bool(done == count))
