"""Transitions of a model that allows few of its actions in most states, as a list of those pairs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jddvi._base.checks import namespace
from jddvi._base.numerics import take, to_device
from jddvi._base.pytree import static
from jddvi._base.types import EitherArray, T
from jddvi.transitions.base import (
    MAX_QUICK_ENTRIES,
    Factors,
    RowSplitter,
    RowWrapper,
    Storage,
    dense_by_products,
    last_nodes,
    row_matrix,
)
from jddvi.transitions.composed import Composed, chain_of, means_of
from jddvi.transitions.picks import Picks
from jddvi.transitions.slots import LEFT_OVER, Slots

TIER_RATIO = 4  # the states of a tier have within this factor of as many actions


class Pairs(Storage):
    """A list of pairs, each with an action, a reward and one of the `rows`.

    States with about as many actions form a tier, in which all have the same number of slots. The lists hold
    the tiers end to end. Arrays (A, S) are made only for callers that pass or ask for one. Rewards may be
    passed in that shape, or as a list.

    Attributes:
        order: the states, tier by tier.
        places: where each state is in `order`.
        terminal: the states in which an action that is not listed has the row of the first that is.
        is_open: those of them in which it has the reward too, and so is allowed.
        tiers: the number of states and of slots in each.
    """

    rows: Storage
    actions: Array
    picks: Array
    rewards: Array
    order: Array
    places: Array
    terminal: Array | None
    is_open: Array | None
    tiers: tuple[tuple[int, int], ...] = static()
    total_actions: int = static()

    @classmethod
    def of(cls, pairs: Factors, shape: tuple[int, int], terminal: Any = None, is_open: Any = None) -> "Pairs":
        """Lay out sorted pairs, of which each state has at least one."""
        states, actions = np.divmod(pairs.pairs, shape[1])
        counts = np.bincount(states, minlength=shape[0])
        widths = slots_per_state(counts)
        order = np.argsort(widths, kind="stable")
        places = np.argsort(order)
        first_slots = (np.cumsum(widths[order]) - widths[order])[places]
        sources, own = np.full(widths.sum(), len(states)), np.arange(len(states))
        sources[own + (first_slots - np.cumsum(counts) + counts)[states]] = own

        def laid_out(entries: EitherArray, left_over: float) -> Any:
            xp = namespace(entries)
            return xp.append(entries, xp.full(1, left_over, entries.dtype))[sources]

        tier_widths, tier_sizes = np.unique(widths, return_counts=True)
        return cls(
            pairs.rows,
            laid_out(actions.astype(np.int32), LEFT_OVER),
            laid_out(pairs.picks.astype(np.int32), 0),
            laid_out(pairs.rewards, -np.inf),
            to_device(order.astype(np.int32)),
            to_device(places.astype(np.int32)),
            terminal,
            is_open,
            tuple(zip(tier_sizes.tolist(), tier_widths.tolist(), strict=True)),
            shape[1],
        )

    @property
    def num_states(self) -> int:
        return self.order.shape[-1]

    @property
    def num_actions(self) -> int:
        return self.total_actions

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.rewards.shape[:-1]

    @property
    def compiles_quickly(self) -> bool:
        return self.actions.size <= MAX_QUICK_ENTRIES

    @property
    def own_rewards(self) -> Array:
        return self.rewards

    def action_mask(self) -> Array:
        return self._as_table(jnp.ones(len(self.actions), bool), False, self.is_open).T

    def with_rewards(self, rewards: Array) -> "Pairs":
        rewards = rewards if self.is_open is None else jnp.where(self.is_open[None], 0, rewards)
        return self.replace(rewards=self._as_list(rewards))

    # Products.

    def expect(self, values: Array) -> Array:
        return self._as_table(self._expected(values), 0, self.terminal)

    def map_rows(self, fn: Callable[..., T], values: Array, rewards: Array | None, *per_state: object) -> T:
        if rewards is None or rewards.ndim == 1:
            rewards = self._as_table(self._as_list(rewards), -jnp.inf, self.is_open)
        return super().map_rows(fn, values, rewards, *per_state)

    def reduce_rows(
        self, fn: Callable[..., T], values: Array, rewards: Array | None, *per_state: object
    ) -> T:
        return self._by_state(
            self._over_tiers(fn, (self._expected(values), self._as_list(rewards)), *per_state)
        )

    def map_rewards(
        self, fn: Callable[..., Array], values: Array, rewards: Array | None, *per_state: object
    ) -> Array:
        lists = self._expected(values), self._as_list(rewards)
        return _as_one_list(self._over_tiers(fn, lists, *per_state))

    def follow(self, policy: Array) -> Storage:
        def chosen(picks: Array, slots: Slots, actions: Array) -> Array:
            return slots.entry_of(actions, picks, unlisted=picks[0])

        def mixed(picks: Array, slots: Slots, terminal: Array | None) -> list[Array]:
            weights = policy.at[slots.actions, slots.states[None]].get(mode="fill", fill_value=0)
            if terminal is not None:
                weights = jnp.where(terminal[None], jnp.eye(len(picks), 1, dtype=policy.dtype), weights)
            return [jnp.pad(x, ((0, self.tiers[-1][1] - len(x)), (0, 0))).T for x in (picks, weights)]

        if policy.ndim == 1:
            return chain_of(self._by_state(self._over_tiers(chosen, [self.picks], policy)), self.rows)
        picks, weights = self._by_state(self._over_tiers(mixed, [self.picks], self.terminal))
        return Composed(Picks(picks, self.num_states).follow(weights.T), self.rows)

    def roundings(self) -> Array | int:
        return self.rows.roundings()

    def is_nonnegative(self) -> Array:
        return self.rows.is_nonnegative()

    def with_uncertainty(self, wrap: RowWrapper, radius: Array) -> "Pairs":
        if not radius.ndim:
            return self.replace(rows=self.rows.with_uncertainty(wrap, radius))
        # Each pair gets a row of its own.
        blocks = self._over_tiers(
            lambda picks, _, radius: jnp.broadcast_to(radius, picks.shape), [self.picks], radius
        )
        rows = wrap(Composed(Picks(self.picks[:, None], len(self.picks)), self.rows), _as_one_list(blocks))
        return self.replace(rows=rows, picks=jnp.arange(len(self.picks), dtype=jnp.int32))

    # Several devices.

    @property
    def devices(self) -> Mesh | None:
        return self.rows.devices

    def split(self, split_rows: RowSplitter, rewards: Array | None) -> tuple["Pairs", bool]:
        return self.replace(rows=self.rows.split(split_rows, None)[0]), False

    # Single rows.

    @property
    def row_width(self) -> int:
        return self.rows.row_width

    def successors(self, state: Array, action: Array) -> tuple[Array, Array]:
        slot = self._slot(state, action)
        next_states, probs = self.rows.successors(self.picks[slot], jnp.int32(0))
        has_row = (self.actions[slot] == action) | (self.terminal is not None and self.terminal[state])
        return next_states, jnp.where(has_row, probs, 0)

    def reward(self, state: Array, action: Array) -> Array:
        return self.rewards[self._slot(state, action)]

    def draw(self, key: Array, state: Array, action: Array) -> Array:
        return self.rows.draw(key, self.picks[self._slot(state, action)], jnp.int32(0))

    def to_dense(self) -> Array:
        return dense_by_products(self)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        listed = self.factors(None)
        matrix = row_matrix(self.rows, self.num_states)[listed.picks].tocoo()
        return listed.pairs[matrix.row], matrix.col, matrix.data

    def links(self, columns: Array, first: int) -> list[Array]:
        links = self.rows.links(columns, first)
        return [*links, take(last_nodes(links, first)[0], self.picks)[:, None]]

    def factors(self, rewards: np.ndarray | None) -> Factors:
        counts, widths = np.array(self.tiers).T
        states = np.repeat(np.asarray(self.order), np.repeat(widths, counts))
        actions = np.asarray(self.actions)
        is_listed = actions != LEFT_OVER
        if self.is_open is not None:
            is_listed &= ~np.asarray(self.is_open)[states]
        pairs = states[is_listed] * np.int64(self.num_actions) + actions[is_listed]
        earned = np.asarray(self.rewards)[is_listed] if rewards is None else rewards.ravel()[pairs]
        return Factors(pairs, np.asarray(self.picks)[is_listed], earned, self.rows)

    # From the lists to tiers, states and tables.

    def _expected(self, values: Array) -> Array:
        return take(means_of(self.rows, values), self.picks)

    def _over_tiers(self, fn: Callable[..., T], lists: Sequence[Array], *per_state: object) -> list[T]:
        """`fn(*blocks, slots, *per_state)` for each tier, with its part of each list as a block (W, n)."""
        results, slot, place = [], 0, 0
        for count, width in self.tiers:
            states = self.order[place : place + count]
            actions, *blocks = (
                x[slot : slot + count * width].reshape(count, width).T for x in (self.actions, *lists)
            )
            slots = Slots(states, actions, _rows_at(self.is_open, states))
            results.append(fn(*blocks, slots, *_in_slots(per_state, slots)))
            slot, place = slot + count * width, place + count
        return results

    def _by_state(self, results: list[T]) -> T:
        if len(results) == 1:  # one tier keeps the states in order
            return results[0]
        return _rows_at(jax.tree.map(lambda *parts: jnp.concatenate(parts), *results), self.places)

    def _as_list(self, rewards: Array | None) -> Array:
        if rewards is None or rewards.ndim == 1:
            return self.rewards if rewards is None else rewards

        def listed(slots: Slots) -> Array:
            block = rewards.T.at[slots.states[None], slots.actions].get(mode="fill", fill_value=-np.inf)
            return block.T.ravel()

        return jnp.concatenate(self._over_tiers(listed, []))

    def _as_table(self, entries: Array, unlisted: float, copies_first: Array | None) -> Array:
        """A list as (A, S). In some states, the actions that are not listed copy the first that is."""
        fill = jnp.full(self.num_states, unlisted, entries.dtype)
        if copies_first is not None:
            first = self._by_state(self._over_tiers(lambda block, _: block[0], [entries]))
            fill = jnp.where(copies_first, first, fill)
        table = jnp.broadcast_to(fill[:, None], (self.num_states, self.num_actions))
        for block, slots in self._over_tiers(lambda *parts: parts, [entries]):
            table = table.at[slots.states[None], slots.actions].set(block, mode="drop", unique_indices=True)
        return table.T

    def _slot(self, state: Array, action: Array) -> Array:
        """Where a pair is in the lists. If it is not listed, where its state's first is."""
        found, slot, row = jnp.int32(0), 0, self.places[state]
        for count, width in self.tiers:
            first = slot + jnp.clip(row, 0, count - 1) * width
            is_match = jax.lax.dynamic_slice_in_dim(self.actions, first, width) == action
            found = jnp.where(row >= 0, first + is_match.argmax().astype(jnp.int32), found)
            slot, row = slot + count * width, row - count
        return found


def slots_per_state(counts: np.ndarray) -> np.ndarray:
    """The slots of states with these numbers of actions. Each tier adds to the time to compile."""
    most = counts.max()
    if len(counts) * most <= 2 * counts.sum():
        return np.full_like(counts, most)
    tiers = (np.log(most / counts) / np.log(TIER_RATIO)).astype(int)
    widths = np.zeros(tiers.max() + 1, counts.dtype)
    np.maximum.at(widths, tiers, counts)
    return widths[tiers]


def _as_one_list(blocks: list[Array]) -> Array:
    return jnp.concatenate([block.T.ravel() for block in blocks])


def _in_slots(tree: T, slots: Slots) -> T:
    """Arrays (S,) for the states of a tier, and arrays (A, S) for its slots."""

    def part(x: Array) -> Array:
        if x.ndim == 1:
            return take(x, slots.states)
        return x.at[slots.actions, slots.states[None]].get(mode="fill", fill_value=0)

    return jax.tree.map(part, tree)


def _rows_at(tree: T, rows: Array) -> T:
    return jax.tree.map(lambda x: take(x, rows), tree)
