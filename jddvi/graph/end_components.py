"""What the graph of a model and the signs of its rewards decide about its total reward.

The analysis runs on the host. A model keeps the result from when it was built, with a fingerprint of what it
rests on. Where that no longer fits, a solve repeats the analysis, under a transformation by a callback.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.batching import when
from jddvi._base.callbacks import on_host
from jddvi._base.numerics import is_concrete
from jddvi._base.underflow import exact_sign
from jddvi.graph.searches import Graph
from jddvi.transitions import Storage

# The signs of an amount, beside −1, 0 and 1. `UNSURE` is that of a sum whose terms cancel to within rounding.
BARRED, UNSURE = -2, 2


class Pattern(NamedTuple):
    """All that the analysis reads.

    Attributes:
        signs: of the rewards, in the layout of `Storage.map_rewards`. A terminal state's are `BARRED`.
        terminal: (S,).
        terminal_signs: (S,), of the terminal values. A dead end's is `BARRED`.
    """

    transitions: Storage
    signs: Array
    terminal: Array
    terminal_signs: Array

    @classmethod
    def of(
        cls,
        transitions: Storage,
        rewards: Array | None,
        terminal: Array | None,
        worth: Array | None,
        rounding: Array | float = 0.0,
    ) -> "Pattern":
        """`rewards` are as `Storage.map_rows` takes them, and within `rounding` of the true ones."""
        transitions, rewards, worth, rounding = lax.stop_gradient((transitions, rewards, worth, rounding))
        zeros = jnp.zeros(transitions.num_states, transitions.dtype)
        terminal = zeros != 0 if terminal is None else terminal

        def signs(_: Array, rewards: Array, __: object, terminal: Array, rounding: Array) -> Array:
            known = jnp.where(jnp.abs(rewards) < rounding[None], np.int8(UNSURE), _sign(rewards))
            return jnp.where(terminal[None], np.int8(BARRED), known)

        return cls(
            transitions,
            transitions.map_rewards(signs, zeros, rewards, terminal, zeros + rounding),
            terminal,
            _sign(zeros if worth is None else jnp.where(terminal, worth, 0)),
        )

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
        """64 bits that change with any successor, any sign, and any probability that becomes or leaves 0."""
        total = jnp.zeros(2, jnp.uint32)
        for leaf in jax.tree.leaves(self):
            entries = jnp.ravel(leaf > 0 if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf)
            places = _mixed(lax.iota(jnp.uint32, entries.size))
            first = _mixed(places + entries.astype(jnp.int32).astype(jnp.uint32))
            zero = np.uint32(0)
            sums = lax.reduce(
                (first, _mixed(first ^ places)), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), [0]
            )
            total = _mixed(total + jnp.stack(sums))
        return total


class Loops(NamedTuple):
    """A free loop is a maximal end component whose pairs all pay 0. A policy may stay in one for ever.

    Attributes:
        groups: (S,), the lowest state of each state's free loop, or the state itself.
        is_free: (S,), in a free loop.
        is_idle: (S,), worth 0 under every policy that avoids doomed states.
        is_doomed: (S,), where every policy risks a dead end, or rewards that are not 0 for ever.
        is_unbounded: (S,), where a policy can reach a loop that pays and never costs.
        is_mixed: (S,), in an end component that both pays and costs, so that only the amounts can decide.
        is_undecided: (S,), doomed only if those end components turn out to cost more than they pay.
        distances: (S,), a guide to a first policy: how far it is to an end or, with no costs, to a reward.
        is_free_move: by pair: it pays 0, and stays in its free loop or among idle states.
        leads_to_pay: by pair: in an unbounded state, it is on a shortest way to a loop that pays.
        is_open: by pair, left for the solver to choose from. In doomed states, those are the pairs of mixed
            end components.
        fingerprint: of the pattern.
    """

    groups: Array
    is_free: Array
    is_idle: Array
    is_doomed: Array
    is_unbounded: Array
    is_mixed: Array
    is_undecided: Array
    distances: Array
    is_free_move: Array
    leads_to_pay: Array
    is_open: Array
    fingerprint: Array


def find_loops(pattern: Pattern, known: Loops | None) -> Loops:
    """The analysis of a pattern: the `known` one, if it is of this pattern."""
    if known is not None and known.is_open.shape != pattern.signs.shape:
        known = None
    fingerprint = pattern.fingerprint() if pattern.transitions.is_tabulated else jnp.zeros(2, jnp.uint32)

    def analyse() -> Loops:
        return on_host(_analyse, _shapes(pattern), *pattern.listing(), *pattern[1:], fingerprint)

    if known is None:
        return analyse()
    if is_concrete(known, fingerprint):
        return known if np.array_equal(fingerprint, known.fingerprint) else analyse()
    return when((fingerprint != known.fingerprint).any(), analyse, otherwise=known)


def _analyse(links: list[np.ndarray], *arrays: np.ndarray) -> Loops:
    owners, signs, terminal, terminal_signs, fingerprint = arrays
    shape, owners, signs, size = signs.shape, owners.ravel(), signs.ravel(), len(terminal)
    graph = Graph.of(links, owners, signs != BARRED, size)
    allowed = graph.nodes(True, signs != BARRED, inner=True)

    labels = graph.end_components(graph.nodes(True, (signs == 0) | (signs == 1), inner=True))
    in_loop = graph.states(labels) >= 0
    pays = _have_pair(graph, labels, signs == 1)
    is_free = in_loop & ~pays
    groups = lowest_members(np.where(is_free, graph.states(labels), -1))
    is_free_move = is_free[owners] & (graph.pairs(labels) >= 0)

    ends = graph.nodes(in_loop | (terminal & (terminal_signs != BARRED)), False)
    safe, distances = graph.surely_reaching(ends, allowed)
    is_doomed = ~graph.states(safe)
    in_paying_loop = pays[owners] & (graph.pairs(labels) >= 0)
    stays = graph.nodes(True, in_paying_loop | ~pays[owners], inner=True)
    to_pay = graph.distances(graph.nodes(False, in_paying_loop & (signs == 1)), safe & stays)
    is_unbounded = graph.states(to_pay) >= 0

    amounts = graph.nodes(terminal_signs != 0, signs != 0) & safe
    gains = graph.nodes(terminal_signs > 0, signs > 0) & safe
    to_amounts = (
        distances if amounts[graph.nodes(False, True) & safe].all() else graph.distances(amounts, safe)
    )
    is_idle = graph.states(safe & (to_amounts < 0)) & ~terminal
    if np.array_equal(amounts, gains):
        distances = to_amounts

    is_free_move |= graph.pairs(safe) & (is_idle & ~is_free)[owners]
    is_open = graph.pairs(safe) & ~is_free_move & ~(is_idle | is_unbounded)[owners]
    is_free_move &= ~is_unbounded[owners]
    leads_to_pay = is_unbounded[owners] & (graph.pairs(to_pay) + 1 == to_pay[owners])
    is_mixed = is_undecided = np.zeros(size, bool)
    if (signs > 0).any() and ((signs == -1) | (signs == UNSURE)).any():
        labels = graph.end_components(allowed)
        is_mixed = _have_pair(graph, labels, signs > 0) & ~is_unbounded
        is_open |= (is_mixed & is_doomed)[owners] & (graph.pairs(labels) >= 0)
        if (is_mixed & is_doomed).any():
            hopeful, _ = graph.surely_reaching(ends | graph.nodes(is_mixed, False), allowed)
            is_undecided = is_doomed & graph.states(hopeful)
    distances = np.where(graph.states(distances) < 0, distances.max() + 1, graph.states(distances))
    flags = is_free, is_idle, is_doomed, is_unbounded, is_mixed, is_undecided
    by_pair = [flags.reshape(shape) for flags in (is_free_move, leads_to_pay, is_open)]
    return Loops._make([groups, *flags, distances.astype(np.int32), *by_pair, fingerprint])


def lowest_members(labels: np.ndarray) -> np.ndarray:
    """For each state, the lowest one with its label. A state with the label −1 stands alone."""
    _, firsts, members = np.unique(labels, return_index=True, return_inverse=True)
    return np.where(labels < 0, np.arange(len(labels)), firsts[members]).astype(np.int32)


def _have_pair(graph: Graph, labels: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The states of the end components that have one of these pairs."""
    return (graph.states(labels) >= 0) & np.isin(graph.states(labels), graph.pairs(labels)[pairs])


def _shapes(pattern: Pattern) -> Loops:
    numbers, flags = (jax.ShapeDtypeStruct(pattern.terminal.shape, dtype) for dtype in (np.int32, bool))
    pairs = jax.ShapeDtypeStruct(pattern.signs.shape, bool)
    return Loops._make([numbers, *[flags] * 6, numbers, *[pairs] * 3, jax.ShapeDtypeStruct((2,), np.uint32)])


def _sign(amounts: Array) -> Array:
    return jnp.where(amounts > -jnp.inf, exact_sign(amounts), np.int8(BARRED))


def _mixed(bits: Array) -> Array:
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * np.uint32(2654435761) + np.uint32(1)
    return bits ^ (bits >> 16)
