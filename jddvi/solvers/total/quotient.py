"""A model in which each free loop counts as one state, and in which some states may stop.

Values stay arrays over all states. They are equal within a group, which acts through its best state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.numerics import extremes, magnitude, take, unit_roundoff
from jddvi.bellman.maxima import maximum
from jddvi.deflation.adaptive import System
from jddvi.graph.reach import ancestors, closure, leads_into
from jddvi.linear.ordered import OrderedRows
from jddvi.linear.search import Equation, Evaluation, Linearization, Search
from jddvi.transitions import Slots, Storage
from jddvi.transitions.base import Product

NOISE = 4  # roundings of a state's scale, within which its residual counts as 0
MOST_SURPLUS = 8  # times the bonus, by which the residual of a bound may lie on the safe side
SMOOTHING = 32  # steps of the lazy chain that even out the residual along a loop


class Choice(NamedTuple):
    """One backup.

    Attributes:
        image: TV.
        actions: each state's own best action, the lowest on a tie.
        trial_actions: the same, with ties broken differently from state to state.
        exit_states: the state through which each state's group acts.
        stops: whether the group stops instead.
    """

    image: Array
    actions: Array
    trial_actions: Array
    exit_states: Array
    stops: Array


class Quotient(Equation):
    """(TV)(s) = max(stop(s), max over the states t in the group of s and their actions a of r(t, a) + PV).

    Attributes:
        rewards: in the layout of `Storage.map_rewards`. Pairs inside a free loop are masked.
        stop: (S,), what stopping pays, and −inf where it is not allowed.
        groups: (S,), one state of each state's group.
        is_mixed: (S,), where a loop may turn out to pay for ever.
        penalises_steps: as in a `Linearization`.
        bonus: what is added to every step, and to stopping.
        costs_rounding: whether each step costs three times the rounding of its own state instead.
        product_error: as an `Operator` has it, and so is `reward_error`.
    """

    transitions: Storage
    rewards: Array
    stop: Array
    groups: Array
    is_mixed: Array
    penalises_steps: Array
    bonus: Array
    product_error: Array
    reward_error: Array
    costs_rounding: Array | np.bool_ = np.False_

    @property
    def num_actions(self) -> int:
        return self.transitions.num_actions

    @property
    def has_groups(self) -> Array:
        return (self.groups != jnp.arange(len(self.groups), dtype=jnp.int32)).any()

    def backup(self, values: Array) -> Choice:
        def greedy(expected: Array, rewards: Array, slots: Slots, sizes: Array) -> tuple[Array, ...]:
            best, *tied = maximum(rewards + expected, slots.states, sizes[None])
            return best, *map(slots.action_in, tied)

        best, actions, trial_actions = self.transitions.reduce_rows(
            greedy, values, self.rewards, jnp.abs(values)
        )
        own, stops = jnp.maximum(best, self.stop) + self.bonus, self.stop > best
        states, last = jnp.arange(len(values), dtype=jnp.int32), np.int32(len(values) - 1)

        def best_of_groups() -> tuple[Array, Array, Array]:
            image = self.highest(own)
            exit_states = -self.highest(-jnp.where(own < image, last, states))
            return image, exit_states, take(stops, exit_states)

        image, exit_states, stops = when(self.has_groups, best_of_groups, otherwise=(own, states, stops))
        return Choice(image, actions, trial_actions, exit_states, stops)

    def highest(self, array: Array) -> Array:
        """For each state, the greatest entry in its group."""
        return take(array.at[self.groups].max(array), self.groups)

    def rounding(self, size: Array, residual: Array) -> Array:
        """A bound on the rounding of Q − V for an action that is about greedy, and on the width of a tie.

        `size` bounds |V| and P|V|, and `residual` bounds |TV − V|, in all states or in each.
        """
        u = unit_roundoff(size.dtype)
        underflow = float(jnp.finfo(size.dtype).tiny) / u * (1 + self.product_error)
        sums = 8 * u * (size + residual + jnp.abs(self.bonus))
        return self.product_error * size + sums + self.reward_error + underflow

    def linearize(self, search: Search) -> Linearization:
        values = take(search.values, self.groups)  # a correction may round a group's states differently
        choice = self.backup(values)
        actions = jnp.where(self.costs_rounding, choice.actions, choice.trial_actions)
        rows = self.transitions if self.num_actions == 1 else self.transitions.follow(actions)
        chain = _QuotientChain(rows, choice.exit_states, self.has_groups)
        residual = choice.image - values
        rounding = self.rounding(magnitude(values), magnitude(residual))

        def find_faults() -> Array:
            found = self._paying_loops(chain, choice.stops, residual, rounding)
            return closure(search.faults | found, self._leads_into)

        faults = when(search.is_stalled & self._may_pay.any(), find_faults, otherwise=search.faults)
        moves = (~choice.stops & ~faults).astype(values.dtype)
        scale = jnp.abs(values) + moves * chain.expect(jnp.abs(values))[0]
        cost = jnp.where(self.costs_rounding, 3 * self.rounding(scale, jnp.abs(residual)), 0)
        residual -= cost
        u, tiny = unit_roundoff(values.dtype), float(jnp.finfo(values.dtype).tiny)
        signal = jnp.where(
            (jnp.abs(residual) <= NOISE * u * scale + tiny / u + cost / 4) | faults, 0, residual
        )
        # With a bonus or a cost, values are sought that lie on its side of the solution. A step that follows
        # a slow policy can leave them far out on that side, so after one they must also be near.
        surplus = jnp.where(search.num_steps > 0, jnp.abs(signal) / MOST_SURPLUS, -jnp.inf)
        by_state = jnp.where((residual >= -cost / 2) & (surplus <= cost), 0, jnp.abs(signal))
        shortfall = jnp.where(
            self.costs_rounding, by_state, jnp.maximum(jnp.sign(self.bonus) * residual, surplus)
        )
        is_bound = self.costs_rounding | (self.bonus != 0)
        size = extremes(jnp.where(is_bound, shortfall, jnp.abs(signal)))[1]

        earned = take(jnp.where(choice.stops, self.stop, self._rewards_of(actions)), choice.exit_states)
        rewards, stops = jnp.where(faults, values, earned), choice.stops | faults
        evaluation = Evaluation(
            rows, rewards, self.bonus - cost, stops, choice.exit_states, self.is_mixed.any()
        )
        system, penalises_steps = System(chain, moves), self.penalises_steps & ~is_bound
        return Linearization(values, signal, system, size, rounding, faults, penalises_steps, evaluation)

    def sweep(self, rows: OrderedRows, bonus: Array, guess: Array) -> tuple[Array, Array]:
        """The solution with this `bonus` for each state, and the products used. Sweeps ignore the groups."""
        rewards = self.transitions.map_rows(
            lambda _, rewards, __: rewards, jnp.zeros_like(bonus), self.rewards
        )
        # From above, they would wait for the slowest of the tied actions, and from below for the fastest.
        guess += len(guess) * jnp.minimum(bonus, 0)
        values, count = rows.solve(rewards + bonus[None], self.stop + bonus, guess)
        return values, count * self.num_actions

    def _rewards_of(self, actions: Array) -> Array:
        def chosen(_: Array, rewards: Array, slots: Slots, actions: Array) -> Array:
            return slots.entry_of(actions, rewards, unlisted=-jnp.inf)

        return self.transitions.reduce_rows(chosen, jnp.zeros_like(self.stop), self.rewards, actions)

    @property
    def _may_pay(self) -> Array:
        return jnp.where(self.bonus == 0, self.is_mixed, self.bonus > 0)

    def _paying_loops(self, chain: Product, stops: Array, residual: Array, rounding: Array) -> Array:
        """A closed set of the chain on which the residual is positive: there a policy gains for ever.

        A stationary distribution gives the residual the same mean after any number of steps of the chain.
        """
        smooth = varying.fori_loop(0, SMOOTHING, lambda _, x: (x + chain.expect(x)[0]) / 2, residual)
        step_error = self.product_error + unit_roundoff(residual.dtype)
        error = rounding + 2 * SMOOTHING * step_error * magnitude(residual)
        outside = stops | ~self._may_pay | ~(smooth > error)
        return ~ancestors(chain, outside)

    def _leads_into(self, states: Array) -> Array:
        return self.highest(leads_into(self.transitions, self.rewards, states))


class _QuotientChain(Product):
    """A chain in which each state has the row of the exit state of its group."""

    chain: Storage
    exit_states: Array
    has_groups: Array

    @property
    def dtype(self) -> np.dtype:
        return self.chain.dtype

    def expect(self, values: Array) -> Array:
        own = self.chain.expect(values)[0]
        return when(self.has_groups, lambda: take(own, self.exit_states), otherwise=own)[None]
