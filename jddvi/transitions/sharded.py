"""Transitions split by state across devices.

Each device holds the rows of one run of states. For a product it gathers the whole vector, and nothing
else. The last runs are filled up with rows whose results are cut off at once, so a solver sees exactly
the model's states: an absorbing state in their place would add an eigenvalue 1 and slow deflation down.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial

from jddvi._base.pytree import static
from jddvi.transitions.base import Storage
from jddvi.transitions.diagonals import Diagonals
from jddvi.transitions.function import Function


class Sharded(Storage):
    """One storage form for each device of a mesh.

    Attributes:
        shares: the devices' forms, stacked: each leaf has a first axis over the devices.
        rule: the `fn` of a `Function`, which all devices have in common.
        rewards: (devices, A, rows), unless the shares compute them or the model keeps them.
    """

    shares: Storage
    rule: Partial | None
    rewards: Array | None
    total_states: int = static()
    mesh: Mesh = static()

    @property
    def num_states(self) -> int:
        return self.total_states

    @property
    def num_actions(self) -> int:
        return self.shares.num_actions

    @property
    def dtype(self) -> np.dtype:
        return self.shares.dtype

    @property
    def is_tabulated(self) -> bool:
        return self.shares.is_tabulated

    def map_rows(self, fn: Callable[..., Any], values: Array, *per_state: Any) -> Any:
        def local(share: Storage, rewards: Array | None, part: Array, *per_state: Any) -> Any:
            whole = lax.all_gather(part, self.mesh.axis_names, tiled=True)[: len(values)]
            states = self._first_state() + jnp.arange(share.num_states, dtype=jnp.int32)

            def on_rows(expected: Array, computed: Array, _: Array, stored: Array | None, *rest: Any) -> Any:
                return fn(expected, computed if stored is None else stored, *rest)

            return share.map_rows(on_rows, whole, rewards, states, *per_state)

        return jax.tree.map(self._joined, self._on_devices(local, values, *per_state))

    @jax.jit
    def expect(self, values: Array) -> Array:
        return self.map_rows(lambda expected, *_: expected, values)

    def follow(self, policy: Array) -> "Sharded":
        chain = self._on_devices(lambda share, _, policy: _without_rule(share.follow(policy)), policy)
        return self.replace(shares=chain, rule=None if chain.is_tabulated else self.rule, rewards=None)

    def tabulate(self) -> "Sharded":
        """The same rows, stored on the same devices."""
        return self.replace(shares=self._on_devices(lambda share, _: share.tabulate()), rule=None)

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        return self._from_owner(state, lambda share, _, row: share.successors(row, action))

    def row(self, state: Array, action: Array) -> tuple[Array, Array, Array]:
        """As `Function.row`."""

        def look_up(share: Any, rewards: Array | None, row: Array) -> tuple[Array, ...]:
            reward = share.row(row, action)[2] if rewards is None else rewards[action, row]
            return *share.successors(row, action), reward

        return self._from_owner(state, look_up)

    def roundings(self) -> Array:
        return self._on_devices(lambda share, _: jnp.asarray(share.roundings(), jnp.int32)).max()

    def is_nonnegative(self) -> Array:
        return self._on_devices(lambda share, _: share.is_nonnegative()).all()

    def astype(self, dtype: np.dtype) -> "Sharded":
        shares = self.shares.astype(dtype)
        return self.replace(
            shares=shares, rewards=jax.tree.map(lambda x: x.astype(shares.dtype), self.rewards)
        )

    def to_dense(self) -> Array:
        return jax.vmap(self.expect)(jnp.eye(self.num_states, dtype=self.dtype)).transpose(2, 1, 0)

    def _on_devices(self, fn: Callable[..., Any], *per_state: Any) -> Any:
        """`fn(share, rewards, *per_state)` on each device, with its part of each last axis. Results stack."""

        def local(stacked: Any, rule: Partial | None) -> Any:
            share, *rest = jax.tree.map(lambda x: x[0], stacked)
            result = fn(share if rule is None else share.replace(fn=rule), *rest)
            return jax.tree.map(lambda x: x[None], result)

        split = PartitionSpec(self.mesh.axis_names)
        # The forms' loops start from constants, which a check of what varies between devices would refuse.
        mapped = jax.shard_map(
            local, mesh=self.mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
        )
        parts = jax.tree.map(lambda x: stack_shares(x, -1, self.mesh.size), per_state)
        return jax.jit(mapped)((self.shares, self.rewards, *parts), self.rule)

    def _from_owner(self, state: Array, fn: Callable[..., Any]) -> Any:
        """`fn(share, rewards, row)` of the device that holds this state."""
        owner, row = jnp.divmod(state, self.shares.num_states)
        answers = self._on_devices(lambda share, rewards: fn(share, rewards, row))
        return jax.tree.map(lambda x: x[owner], answers)

    def _first_state(self) -> Array:
        return lax.axis_index(self.mesh.axis_names) * self.shares.num_states

    def _joined(self, stacked: Array) -> Array:
        """(devices, ..., rows) as (..., S)."""
        whole = jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)
        return whole[..., : self.total_states]


class Band(Diagonals):
    """The rows of `Diagonals` from `first_state` on."""

    first_state: Array

    def expect(self, values: Array) -> Array:
        reach, rows = max(map(abs, self.offsets)), self.num_states
        padded = jnp.pad(values, (reach, reach + rows))
        window = lax.dynamic_slice_in_dim(padded, self.first_state, rows + 2 * reach)
        shifted = (window[None, reach + offset :][:, :rows] for offset in self.offsets)
        return functools.reduce(operator.add, (self.probs[k] * x for k, x in enumerate(shifted)))

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        probs, here = self.probs[:, action, state], self.first_state + state
        return jnp.where(probs == 0, here, here + np.array(self.offsets, np.int32)), probs


def stack_shares(array: Array, axis: int, num_devices: int) -> Array:
    """Cut one axis into equal runs, filled up with zeros, and stack them along a new first axis."""
    axis %= array.ndim
    widths = [(0, -size % num_devices if i == axis else 0) for i, size in enumerate(array.shape)]
    shape = (*array.shape[:axis], num_devices, -1, *array.shape[axis + 1 :])
    return jnp.moveaxis(jnp.pad(array, widths).reshape(shape), axis, 0)


def _without_rule(share: Storage) -> Storage:
    return share.replace(fn=None) if isinstance(share, Function) else share
