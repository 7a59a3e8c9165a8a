"""`shard` and `shard_rows`: a model whose states are split across devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jax.tree_util import Partial

from jddvi._base import checks
from jddvi._base.devices import along_first_axis, automatic_mesh, on_all_processes, place, run_length
from jddvi._base.types import Numbers
from jddvi.mdp.build import functions
from jddvi.mdp.discounts import check_discount_shape, with_discount
from jddvi.mdp.model import MDP
from jddvi.mdp.stored import row_rewards
from jddvi.mdp.validation import check_model
from jddvi.transitions import Function, Successors
from jddvi.transitions.sharded import Sharded


def shard(mdp: MDP, mesh: Mesh | None = None) -> MDP:
    """Split a model's states across devices, so that each holds or computes only its own rows.

    The solvers and their derivatives work on it as before. S need not be a multiple of the number of devices.
    Under `jax.distributed`, every process makes this call and the later ones, with the same arguments. For a
    table that no single process can hold, see `shard_rows`.

    Args:
        mdp: the model.
        mesh: the devices, by default all. The states are split along all of its axes.

    Returns:
        The same model, sharded.

    Raises:
        ValueError: if the model is already sharded on a different mesh, or `jax.set_mesh` has set a different
            mesh or one with Explicit axes.

    Example:
        >>> mdp = jddvi.shard(jddvi.envs.maze(0.5))
        >>> mdp
        MDP(25 states, 4 actions, discount 0.5, float32)
    """
    check_model(mdp)
    mesh = _check_mesh(mesh)
    if mdp.transitions.devices is not None:
        if mdp.transitions.devices != mesh:
            raise ValueError("mdp is already sharded, on another mesh: shard the original model instead")
        return mdp

    storage, has_rewards = mdp.transitions.split(functools.partial(Sharded.of, mesh=mesh), row_rewards(mdp))
    return dataclasses.replace(
        _with_placed_discounts(mdp, mesh),
        transitions=storage,
        stored_rewards=None if has_rewards else _by_state(mdp.stored_rewards, mesh),
        stored_mask=_by_state(mdp.stored_mask, mesh),
        stored_terminal=_by_state(mdp.stored_terminal, mesh),
        stored_terminal_values=_by_state(mdp.stored_terminal_values, mesh),
        stored_loops=None,
    )


def shard_rows(
    rows: Callable[[int, int], tuple[Numbers, Numbers, Numbers]],
    num_states: int,
    discount: Numbers,
    *,
    mesh: Mesh | None = None,
    normalize: bool = False,
) -> MDP:
    """Build a sharded model from a table of which each process sees only its own rows.

    Args:
        rows: `rows(start, stop)` gives `(next_states, probs, rewards)` of the states from `start` up to
            `stop`, as `MDP.from_successors` takes them. A reward of −inf masks an action. It is called once
            for each of this process's devices, and must give the same A, B and dtype each time.
        num_states: S, at least the number of devices.
        discount: in [0, 1]: a number, (S,) or (S, A).
        mesh: as in `shard`.
        normalize: rescale each row of probabilities to sum to 1.

    Returns:
        The sharded model.

    Raises:
        ValueError: if `rows` returns arrays of other shapes, a model check of `MDP` fails, or the mesh does
            not fit, as in `shard`.

    Example:
        >>> def rows(start, stop):  # a ring of 64 states, with one action
        ...     states = np.arange(start, stop)
        ...     return (states[:, None, None] + 1) % 64, np.ones((len(states), 1, 1)), states / 64
        >>> jddvi.shard_rows(rows, num_states=64, discount=0.5)
        MDP(64 states, 1 actions, discount 0.5, float32)
    """
    mesh = _check_mesh(mesh)
    num_states = checks.check_count(num_states, "num_states", minimum=mesh.size)
    size, devices = run_length(num_states, mesh), list(mesh.devices.flat)

    def build(device: jax.Device) -> tuple[tuple[int, ...], Any]:
        # A device whose run lies wholly beyond the states only needs rows of the right shape.
        start = min(devices.index(device) * size, num_states - 1)
        stop = min(start + size, num_states)
        with jax.default_device(device):
            share = _look_up_rule(rows(start, stop), start, stop, num_states, normalize)
            layout = share.num_actions, share.branching, 8 * share.dtype.itemsize
            return layout, jax.device_put(_tabulate_share(share.replace(num_rows=size)), device)

    built = on_all_processes(lambda: list(map(build, mesh.local_devices)), shared=mesh.is_multi_process)
    layouts, shares = zip(*built, strict=True)
    _check_alike(np.array(layouts), mesh)

    def joined(*pieces: Array) -> Array:
        shape = (mesh.size, *pieces[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, along_first_axis(mesh), list(pieces))

    table, rewards = jax.tree.map(joined, *shares)
    storage = Sharded(table, None, rewards, num_states, mesh)
    unset: Any = np.zeros((), table.dtype)
    discount = check_discount_shape(discount, num_states, storage.num_actions)
    return _with_placed_discounts(
        with_discount(MDP(storage, None, unset, None, None, num_states), discount), mesh
    )


def _with_placed_discounts(mdp: MDP, mesh: Mesh) -> MDP:
    discounts = _by_state(mdp.stored_discounts, mesh)
    return dataclasses.replace(mdp, discount=place(mdp.discount, mesh), stored_discounts=discounts)


def _check_mesh(mesh: Mesh | None) -> Mesh:
    mesh, context = automatic_mesh(mesh), jax.sharding.get_abstract_mesh()
    if not context.empty and context != mesh.abstract_mesh:
        raise ValueError(
            "jax.set_mesh has set another mesh, or one with Explicit axes. Build and solve a sharded model "
            "inside `with jax.set_mesh(None):`, or set the same mesh with Auto axes"
        )
    return mesh


def _by_state(array: Array | None, mesh: Mesh) -> Array | None:
    """JAX splits an array only into equal parts. Where those do not exist, every device gets all of it."""
    return None if array is None else place(array, mesh, split=len(array) % mesh.size == 0)


def _look_up_rule(given: object, start: int, stop: int, num_states: int, normalize: bool) -> Function:
    """One device's arrays as a checked rule, whose errors then name a state by its number in the model."""
    call = f"rows({start}, {stop})"
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise ValueError(f"{call} must return the three of (next_states, probs, rewards)")
    targets, probs, rewards = map(checks.as_array, given, ("next_states", "probs", "rewards"))
    shapes = [probs.shape[:rank] for rank in (1, 2, 3)]
    if (
        probs.ndim != 3
        or len(probs) != stop - start
        or targets.shape != probs.shape
        or rewards.shape not in shapes
    ):
        raise ValueError(
            f"{call} must return next_states and probs of shape ({stop - start}, A, B), and rewards with "
            f"their first one, two or three axes, not {targets.shape}, {probs.shape} and {rewards.shape}"
        )
    if rewards.ndim == 1:
        rewards = np.broadcast_to(rewards[:, None], probs.shape[:2])
    if targets.dtype.kind in "iu" and targets.dtype.itemsize > 4:  # a bare cast could wrap them into range
        lowest = -1 if targets.dtype.kind == "i" else 0
        targets = np.clip(targets, lowest, functions.MAX_STATES).astype(np.int32)
    dtype = checks.float_type(probs, rewards)
    arrays = targets, checks.cast(probs, dtype), checks.cast_rewards(rewards, dtype)
    rule = Partial(_look_up, arrays, np.int32(start))
    share = functions.function_storage(rule, num_states, probs.shape[1], 0, normalize)
    share = share.replace(num_rows=stop - start, first_state=jnp.int32(start))
    functions.check_every_row(share)
    return share


def _look_up(arrays: tuple[Array, ...], start: Array, state: Array, action: Array) -> list[Array]:
    return [array[state - start, action] for array in arrays]


@jax.jit
def _tabulate_share(share: Function) -> tuple[Successors, Array]:
    rewards = share.map_rows(lambda _, rewards, __: rewards, jnp.zeros(share.total_states, share.dtype), None)
    return jax.tree.map(lambda x: x[None], (share.tabulate(), rewards))


def _check_alike(layouts: np.ndarray, mesh: Mesh) -> None:
    extremes = np.stack([layouts.min(axis=0), layouts.max(axis=0)])
    if mesh.is_multi_process:
        extremes = multihost_utils.process_allgather(extremes, tiled=True)
    for name, counts in zip(("actions", "successors", "bits in a float"), extremes.T, strict=True):
        if counts.min() != counts.max():
            raise ValueError(f"rows gave {counts.min()} {name} for some states and {counts.max()} for others")
