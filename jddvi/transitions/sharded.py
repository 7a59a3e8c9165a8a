"""Transitions split by state across devices.

Each device holds the rows of one run of states. For a product it gathers the whole vector, and nothing
else. The last runs are filled up with rows whose results are cut off at once, so a solver sees exactly
the model's states: an absorbing state in their place would add an eigenvalue 1 and slow deflation down.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jddvi._base.devices import place, place_shares, stack_shares
from jddvi._base.pytree import static
from jddvi._base.types import T
from jddvi.transitions.base import RowWrapper, Storage, dense_by_products


class Sharded(Storage):
    """One storage form for each device of a mesh.

    Attributes:
        parts: the devices' forms, stacked: each leaf has a first axis over the devices.
        replicated: what they have in common, which every device has whole.
        rewards: (devices, A, rows), unless the parts compute them or the model keeps them.
    """

    parts: Storage
    replicated: object
    rewards: Array | None
    total_states: int = static()
    mesh: Mesh = static()

    @classmethod
    def of(cls, storage: Storage, rewards: Array | None, mesh: Mesh) -> "Sharded":
        """Split the rows of a storage form, and their rewards (A, S) if there are any."""
        shares, common = storage.shares(mesh)
        common = jax.tree.map(lambda leaf: place(leaf, mesh), common)
        rewards = None if rewards is None else place_shares(rewards, -1, mesh)
        return cls(shares, common, rewards, storage.num_states, mesh)

    @property
    def num_states(self) -> int:
        return self.total_states

    @property
    def num_actions(self) -> int:
        return self.parts.num_actions

    @property
    def dtype(self) -> np.dtype:
        return self.parts.dtype

    @property
    def is_tabulated(self) -> bool:
        return self.parts.is_tabulated

    @property
    def devices(self) -> Mesh:
        return self.mesh

    @property
    def row_width(self) -> int:
        return self.parts.row_width

    def with_rewards(self, rewards: Array) -> "Sharded":
        return self.replace(rewards=place_shares(rewards, -1, self.mesh))

    def map_rows(self, fn: Callable[..., T], values: Array, rewards: Array | None, *per_state: object) -> T:
        def local(
            share: Storage, own: Array | None, part: Array, given: Array | None, *per_state: object
        ) -> T:
            whole = self._gathered(part, len(values))
            states = self._first_state() + jnp.arange(share.num_states, dtype=jnp.int32)

            def on_rows(expected: Array, rewards: Array, _: Array, *rest: object) -> T:
                return fn(expected, rewards, *rest)

            return share.map_rows(on_rows, whole, own if given is None else given, states, *per_state)

        return jax.tree.map(self._joined, self._on_devices(local, values, rewards, *per_state))

    @jax.jit
    def expect(self, values: Array) -> Array:
        return self.map_rows(lambda expected, *_: expected, values, None)

    def follow(self, policy: Array) -> "Sharded":
        chain = self._on_devices(lambda share, _, policy: share.follow(policy).with_common(None), policy)
        return self.replace(
            parts=chain, replicated=None if chain.is_tabulated else self.replicated, rewards=None
        )

    def tabulate(self) -> "Sharded":
        return self.replace(parts=self._on_devices(lambda share, _: share.tabulate()), replicated=None)

    def with_uncertainty(self, wrap: RowWrapper, radius: Array) -> "Sharded":
        radius = radius if radius.ndim else jnp.broadcast_to(radius, self.num_states)
        parts = self._on_devices(lambda share, _, radius: wrap(share, radius).with_common(None), radius)
        return self.replace(parts=parts)

    def reply(self, values: Array) -> "Sharded":
        parts = self._on_devices(
            lambda share, _, part: share.reply(self._gathered(part, len(values))), values
        )
        return self.replace(parts=parts, replicated=None)

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        return self._from_owner(state, lambda share, _, row: share.successors(row, action))

    def reward(self, state: Array, action: Array) -> Array:
        return self._from_owner(
            state, lambda share, own, row: share.reward(row, action) if own is None else own[action, row]
        )

    def roundings(self) -> Array:
        return self._on_devices(lambda share, _: jnp.asarray(share.roundings(), jnp.int32)).max()

    def is_nonnegative(self) -> Array:
        return self._on_devices(lambda share, _: share.is_nonnegative()).all()

    def astype(self, dtype: np.dtype) -> "Sharded":
        parts = self.parts.astype(dtype)
        return self.replace(parts=parts, rewards=jax.tree.map(lambda x: x.astype(parts.dtype), self.rewards))

    def to_dense(self) -> Array:
        return dense_by_products(self)

    def _on_devices(self, fn: Callable[..., T], *per_state: object) -> T:
        """`fn(share, rewards, *per_state)` on each device, with its part of each last axis. Results stack."""

        def local(stacked: Any, replicated: object) -> T:
            share, *rest = jax.tree.map(lambda x: x[0], stacked)
            result = fn(share.with_common(replicated), *rest)
            return jax.tree.map(lambda x: x[None], result)

        split = PartitionSpec(self.mesh.axis_names)
        mapped = jax.shard_map(
            local, mesh=self.mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
        )
        runs = jax.tree.map(lambda x: stack_shares(x, -1, self.mesh.size), per_state)
        return jax.jit(mapped)((self.parts, self.rewards, *runs), self.replicated)

    def _from_owner(self, state: Array, fn: Callable[..., T]) -> T:
        """`fn(share, rewards, row)` of the device that holds this state."""
        owner, row = jnp.divmod(state, self.parts.num_states)
        answers = self._on_devices(lambda share, rewards: fn(share, rewards, row))
        return jax.tree.map(lambda x: x[owner], answers)

    def _gathered(self, part: Array, length: int) -> Array:
        return lax.all_gather(part, self.mesh.axis_names, tiled=True)[:length]

    def _first_state(self) -> Array:
        return lax.axis_index(self.mesh.axis_names) * self.parts.num_states

    def _joined(self, stacked: Array) -> Array:
        """(devices, ..., rows) as (..., S)."""
        whole = jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)
        return whole[..., : self.total_states]
