"""What the graph of a model and the signs of its rewards decide about its total reward.

The analysis runs on the host. A model keeps the result from when it was built, with a fingerprint of what it
rests on. Where that no longer fits, a solve repeats the analysis, under a transformation by a callback.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.batching import when
from jddvi._base.callbacks import on_host
from jddvi._base.numerics import is_concrete
from jddvi._base.underflow import exact_sign
from jddvi.graph.ceiling import Ceiling, find_ceiling
from jddvi.graph.searches import Graph
from jddvi.transitions import Storage

# The signs of an amount, beside −1, 0 and 1. `UNSURE` is that of a sum whose terms cancel to within rounding.
BARRED, UNSURE = -2, 2


class Mixture(NamedTuple):
    """What the chain of a stochastic policy leaves out.

    Attributes:
        rounding: (S,), of its rewards.
        product_error: as an `Operator` has it.
        endings: (S,), as `find_ceiling` takes them.
    """

    rounding: Array
    product_error: Array
    endings: Array


class Pattern(NamedTuple):
    """All that the analysis reads.

    Attributes:
        signs: of the rewards, in the layout of `Storage.map_rewards`. A terminal state's are `BARRED`.
        terminal: (S,).
        terminal_signs: (S,), of the terminal values. A dead end's is `BARRED`.
        is_tight: by pair: its reward loses nothing of the ceiling.
        is_goal: (S,), terminal, with a value that loses nothing of it.
        ceiling: the analysis only hands it on.
    """

    transitions: Storage
    signs: Array
    terminal: Array
    terminal_signs: Array
    is_tight: Array
    is_goal: Array
    ceiling: Ceiling

    @classmethod
    def of(
        cls,
        transitions: Storage,
        rewards: Array | None,
        terminal: Array | None,
        worth: Array | None,
        mixture: Mixture | None = None,
    ) -> "Pattern":
        """`rewards` are as `Storage.map_rows` takes them."""
        transitions, rewards, worth, mixture = lax.stop_gradient((transitions, rewards, worth, mixture))
        zeros = jnp.zeros(transitions.num_states, transitions.dtype)
        ends = zeros != 0 if terminal is None else terminal
        worth = zeros if worth is None else jnp.where(ends, worth, 0)

        def of_pairs(_: Array, rewards: Array, __: object, ends: Array) -> Array:
            return jnp.where(ends[None], np.int8(BARRED), _sign(rewards))

        signs, endings = transitions.map_rewards(of_pairs, zeros, rewards, ends), None
        if mixture is not None:
            assert rewards is not None
            rounding, sizes, endings = mixture.rounding[None], jnp.abs(rewards), mixture.endings
            signs = jnp.where((sizes < rounding) & ~ends[None], np.int8(UNSURE), signs)
            # A reward that has lost more digits than a product counts as a cost, which leaves no ceiling.
            rewards = jnp.where(rounding > mixture.product_error * sizes, -1, rewards)
        tight = jnp.zeros_like(signs, bool), jnp.zeros_like(ends), Ceiling(*jnp.zeros(2, zeros.dtype))
        if terminal is not None:
            find = functools.partial(find_ceiling, transitions, rewards, ends, worth, endings)
            tight = when(~(signs == -1).any(), find, otherwise=tight)
        return cls(transitions, signs, ends, _sign(worth), *tight)

    @jax.jit
    def listing(self) -> tuple[list[Array], Array]:
        """The edges of the graph, and the state of each pair."""
        transitions, size = lax.stop_gradient(self.transitions), len(self.terminal)
        states, unused = jnp.arange(size, dtype=jnp.int32), jnp.zeros(size, transitions.dtype)

        def owners(_: Array, signs: Array, __: object, states: Array) -> Array:
            return jnp.broadcast_to(states[None], signs.shape)

        return transitions.links(states, size), transitions.map_rewards(owners, unused, self.signs, states)

    @jax.jit
    def fingerprint(self) -> Array:
        """64 bits that change with any successor, any flag, and any probability that becomes or leaves 0."""
        is_tight, terminal, is_goal = (
            x.astype(np.int8) for x in (self.is_tight, self.terminal, self.is_goal)
        )
        by_pair, by_state = 2 * self.signs + is_tight, 4 * self.terminal_signs + 2 * terminal + is_goal
        total, start, zero = jnp.zeros(2, jnp.uint32), 0, np.uint32(0)
        for entries in [*_packed(jax.tree.leaves(self.transitions)), jnp.append(by_pair, by_state)]:
            places = _mixed(lax.iota(jnp.uint32, entries.size) + np.uint32(start % 2**32))
            first = _mixed(places + entries.astype(jnp.int32).astype(jnp.uint32))
            sums = lax.reduce(
                (first, first * (places | 1)), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), [0]
            )
            total, start = total + jnp.stack(sums), start + entries.size
        return total


class Loops(NamedTuple):
    """A free loop is a maximal end component whose pairs all pay 0. A policy may stay in one for ever.

    Attributes:
        groups: (S,), the lowest state of each state's free loop, or the state itself.
        is_free: (S,), in a free loop.
        is_idle: (S,), worth 0 under every policy that avoids doomed states.
        is_sure: (S,), where a policy is sure to reach a goal by tight pairs, and so attains the ceiling.
        is_doomed: (S,), where every policy risks a dead end, or rewards that are not 0 for ever.
        is_unbounded: (S,), where a policy can reach a loop that pays and never costs.
        is_mixed: (S,), in an end component that both pays and costs, so that only the amounts can decide.
        is_undecided: (S,), doomed only if those end components turn out to cost more than they pay.
        distances: (S,), a guide to a first policy: how far it is to an end or, with no costs, to a reward or
            a sure state. In a sure state, how far it is to a goal.
        is_free_move: by pair: it pays 0, and stays in its free loop or among idle states.
        leads_to_pay: by pair: it is on a shortest way, in an unbounded state to a loop that pays, and in a
            sure state to a goal.
        is_open: by pair, left for the solver to choose from. In doomed states, those are the pairs of mixed
            end components.
        fingerprint: of the pattern.
        ceiling: the pattern's. A model does not keep it, since it changes with the amounts.
    """

    groups: Array
    is_free: Array
    is_idle: Array
    is_sure: Array
    is_doomed: Array
    is_unbounded: Array
    is_mixed: Array
    is_undecided: Array
    distances: Array
    is_free_move: Array
    leads_to_pay: Array
    is_open: Array
    fingerprint: Array
    ceiling: Ceiling | None = None


def find_loops(pattern: Pattern, known: Loops | None) -> Loops:
    """The analysis of a pattern: the `known` one, if it is of this pattern."""
    if known is not None and known.is_open.shape != pattern.signs.shape:
        known = None
    fingerprint = pattern.fingerprint() if pattern.transitions.is_tabulated else jnp.zeros(2, jnp.uint32)

    def analyse() -> Loops:
        return on_host(_analyse, _shapes(pattern), *pattern.listing(), *pattern[1:-1], fingerprint)

    if known is None:
        loops = analyse()
    elif is_concrete(known, fingerprint):
        loops = known if np.array_equal(fingerprint, known.fingerprint) else analyse()
    else:
        loops = when((fingerprint != known.fingerprint).any(), analyse, otherwise=known)
    return loops._replace(ceiling=pattern.ceiling)


def leading_to(pattern: Pattern, loops: Loops, states: Array) -> Array:
    """The states from which a policy may reach one of these, and is otherwise sure not to be doomed."""

    def search(links: list[np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        owners, signs, is_doomed, states = (x.ravel() for x in arrays)
        graph = Graph.of(links, owners, signs != BARRED, len(states))
        ends = graph.nodes(states | ~is_doomed, False)
        allowed = graph.nodes(True, signs != BARRED, inner=True)
        safe = graph.surely_reaching(ends, allowed)[0]
        return graph.states(graph.distances(graph.nodes(states, False), safe)) >= 0

    shape: Any = jax.ShapeDtypeStruct(states.shape, bool)
    return on_host(search, shape, *pattern.listing(), pattern.signs, loops.is_doomed, states)


def _analyse(links: list[np.ndarray], *arrays: np.ndarray) -> Loops:
    owners, signs, terminal, terminal_signs, is_tight, is_goal, fingerprint = arrays
    shape, signs, size = signs.shape, signs.ravel(), len(terminal)
    graph = Graph.of(links, owners.ravel(), signs != BARRED, size)
    is_sure, to_goal = _sure_states(graph, is_tight.ravel(), is_goal)
    in_sure, has_costs = graph.by_pair(is_sure), ((signs == -1) | (signs == UNSURE)).any()
    allowed = graph.nodes(True, signs != BARRED, inner=True)

    # An end component that has a sure state has no other states.
    labels = graph.end_components(graph.nodes(True, ((signs == 0) | (signs == 1)) & ~in_sure, inner=True))
    in_loop, stays = graph.states(labels) >= 0, graph.pairs(labels) >= 0
    pays = _have_pair(graph, labels, signs == 1)
    is_free = in_loop & ~pays
    groups = lowest_members(np.where(is_free, graph.states(labels), -1))

    ends = graph.nodes(in_loop | is_sure | (terminal & (terminal_signs != BARRED)), False)
    if has_costs or (terminal_signs < 0).any():
        safe, distances = graph.surely_reaching(ends, allowed)
    else:  # every policy comes to an end or to a loop that never costs
        safe, distances = allowed, None
    is_doomed, is_safe = ~graph.states(safe), graph.pairs(safe)
    is_unbounded, leads_to_pay = pays, np.zeros_like(stays)
    if pays.any():
        in_paying_loop = graph.by_pair(pays) & stays
        keeps = graph.nodes(True, stays | ~graph.by_pair(pays), inner=True)
        to_pay = graph.distances(graph.nodes(False, in_paying_loop & (signs == 1)), safe & keeps)
        is_unbounded, leads_to_pay = graph.states(to_pay) >= 0, graph.approaching(to_pay)

    gains = graph.nodes((terminal_signs > 0) | is_sure, signs > 0) & safe
    losses = graph.nodes(terminal_signs < 0, signs < 0) & safe
    is_idle = np.zeros(size, bool)
    if distances is None or (is_safe & (signs == 0)).any():
        to_amounts = graph.distances(gains | losses, safe)
        is_idle = ~is_doomed & (graph.states(to_amounts) < 0) & ~terminal
        if distances is None or not losses.any():
            distances = to_amounts
        elif gains.any() and not graph.pairs(losses).any():
            distances = graph.distances(gains, safe)
    distances = graph.states(distances)
    distances = np.where(distances < 0, distances.max() + 1, distances)
    np.minimum.at(distances, groups[is_free], distances[is_free])
    distances = distances[groups]
    if is_sure.any():
        distances = np.where(is_sure, graph.states(to_goal), distances)
        leads_to_pay |= graph.approaching(to_goal)

    is_free_move = (graph.by_pair(is_free) & stays) | (is_safe & graph.by_pair(is_idle & ~is_free))
    is_open = is_safe & ~is_free_move & ~graph.by_pair(is_idle | is_unbounded) & ~in_sure
    is_free_move &= ~graph.by_pair(is_unbounded)
    is_mixed = is_undecided = np.zeros(size, bool)
    if has_costs and (signs > 0).any():
        labels = graph.end_components(allowed)
        is_mixed = _have_pair(graph, labels, signs > 0) & ~is_unbounded
        if (is_mixed & is_doomed).any():
            is_open |= graph.by_pair(is_mixed & is_doomed) & (graph.pairs(labels) >= 0)
            safe_if_mixed, _ = graph.surely_reaching(ends | graph.nodes(is_mixed, False), allowed)
            is_undecided = is_doomed & graph.states(safe_if_mixed)
    flags = is_free, is_idle, is_sure, is_doomed, is_unbounded, is_mixed, is_undecided
    by_pair = [flags.reshape(shape) for flags in (is_free_move, leads_to_pay, is_open)]
    return Loops._make([groups, *flags, distances.astype(np.int32), *by_pair, fingerprint, None])


def _sure_states(graph: Graph, is_tight: np.ndarray, is_goal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the distance of each node from a goal, by the pairs that keep it sure."""
    goals = graph.nodes(is_goal & is_tight.any(), False)
    if not goals.any():
        return graph.states(goals), np.full(len(goals), -1)
    is_sure, distances = graph.surely_reaching(goals, graph.nodes(True, is_tight, inner=True))
    return graph.states(is_sure & ~goals), distances


def lowest_members(labels: np.ndarray) -> np.ndarray:
    """For each state, the lowest one with its label. A state with the label −1 stands alone."""
    lowest, states = np.arange(len(labels), dtype=np.int32), np.flatnonzero(labels >= 0)
    _, firsts, members = np.unique(labels[states], return_index=True, return_inverse=True)
    lowest[states] = states[firsts[members]]
    return lowest


def _have_pair(graph: Graph, labels: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The states of the end components that have one of these pairs."""
    return (graph.states(labels) >= 0) & np.isin(graph.states(labels), graph.pairs(labels)[pairs])


def _shapes(pattern: Pattern) -> Loops:
    numbers, flags = (jax.ShapeDtypeStruct(pattern.terminal.shape, dtype) for dtype in (np.int32, bool))
    pairs = jax.ShapeDtypeStruct(pattern.signs.shape, bool)
    fingerprint = jax.ShapeDtypeStruct((2,), np.uint32)
    return Loops._make([numbers, *[flags] * 7, numbers, *[pairs] * 3, fingerprint, None])


def _sign(amounts: Array) -> Array:
    return jnp.where(amounts > -jnp.inf, exact_sign(amounts), np.int8(BARRED))


def _packed(leaves: list[Array]) -> list[Array]:
    """The integers of a storage form, and which of its floats are positive, in fewer vectors."""
    words = [leaf.ravel() for leaf in leaves if not jnp.issubdtype(leaf.dtype, jnp.floating)]
    flags = [leaf.ravel() > 0 for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    if words and flags and len(words[0]) == len(flags[0]):  # successors, and their probabilities
        words[0] = 2 * words[0].astype(jnp.uint32) + flags.pop(0).astype(jnp.uint32)
    return words + flags


def _mixed(bits: Array) -> Array:
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * np.uint32(2654435761) + np.uint32(1)
    return bits ^ (bits >> 16)
