"""The total reward. docs/undiscounted-bounds.md derives its bound."""

import jax.numpy as jnp
from jax import Array

from jddvi._base import varying
from jddvi._base.entry import compiled
from jddvi._base.numerics import extremes, magnitude
from jddvi._base.pytree import PyTree
from jddvi._base.underflow import indicator
from jddvi.bellman import Operator
from jddvi.bellman.builders import operator_without_discount, undiscounted_operator
from jddvi.bellman.maxima import maximum
from jddvi.graph.end_components import Loops, Mixture, Pattern, find_loops
from jddvi.mdp import MDP
from jddvi.mdp.ends import Ends
from jddvi.mdp.policies import storage_policy
from jddvi.mdp.stored import pad_states
from jddvi.mdp.structure import pattern_and_loops
from jddvi.solvers.total.quotient import Choice, Quotient
from jddvi.transitions import Slots, Storage

TIE_BREAK = 2.0**-20  # of the rewards: enough to break ties, and too little to mislead


def analyse(mdp: MDP, policy: Array | None) -> tuple[Pattern, Loops, Storage]:
    """The pattern of a model or of a policy's chain, its loops, and the transitions to solve with."""
    if policy is None and mdp.num_actions > 1:
        return *pattern_and_loops(mdp), mdp.transitions
    pattern, chain = _chain_pattern(mdp, policy)
    return pattern, find_loops(pattern, mdp.stored_loops), chain or pattern.transitions


@compiled
def _chain_pattern(mdp: MDP, policy: Array | None) -> tuple[Pattern, Storage | None]:
    chain, ends = operator_without_discount(mdp, policy), (mdp.stored_terminal, mdp.stored_terminal_values)
    if policy is None or policy.ndim == 1:
        return Pattern.of(chain.transitions, _row_rewards(chain), *ends), None
    # The chance of an action times that of a successor may underflow, so the graph does without the first.
    weights, endings = storage_policy(mdp, policy)[0], jnp.zeros(chain.num_states, mdp.dtype)
    if mdp.stored_terminal is not None:
        endings = (weights * mdp.transitions.expect(indicator(mdp.stored_terminal, mdp.dtype))).sum(axis=0)
    mixture = Mixture(chain.reward_error, chain.product_error, endings)
    pattern = Pattern.of(chain.transitions, _row_rewards(chain), *ends, mixture)
    support = mdp.transitions.follow((weights > 0).astype(mdp.dtype))
    return pattern._replace(transitions=support), chain.transitions


class Total(PyTree):
    """V = Σ_t r_t, for a model or for a policy's chain.

    Attributes:
        quotient: the problem that is solved. It has finite numbers in the place of infinite values.
        is_known: (S,), the states whose values need no solve.
        is_allowed: by pair.
        sure_error: of the value of a sure state, relative to it.
    """

    quotient: Quotient
    loops: Loops
    is_known: Array
    is_allowed: Array
    sure_error: Array

    @classmethod
    def prepare(cls, mdp: MDP, policy: Array | None, loops: Loops) -> "Total":
        operator, ends = operator_without_discount(mdp, policy), Ends.given(mdp)
        zeros = jnp.zeros(operator.num_states, mdp.dtype)
        rewards = operator.transitions.map_rewards(lambda _, r, __: r, zeros, _row_rewards(operator))
        is_known = ends.ignore(
            loops.is_idle | loops.is_sure | loops.is_doomed | loops.is_unbounded, fill=True
        )
        assert loops.ceiling is not None
        known = jnp.where(loops.is_sure, loops.ceiling.value, ends.pin(zeros))
        stop = jnp.where(is_known | loops.is_free, known, -jnp.inf)
        # The values are as large as the ceiling, so as part of the product's error, its own is in each proof.
        sure_error = jnp.where(loops.is_sure.any(), loops.ceiling.relative_error(operator.product_error), 0)
        quotient = Quotient(
            operator.transitions,
            jnp.where(loops.is_open, rewards, -jnp.inf),
            stop,
            loops.groups,
            loops.is_mixed,
            penalises_steps=(loops.is_free & ~is_known).any(),
            bonus=jnp.zeros((), mdp.dtype),
            product_error=jnp.where(
                (mdp.discount == 1) & (stop < jnp.inf).all(), operator.product_error + sure_error, jnp.nan
            ),
            reward_error=operator.reward_error.max(),
        )
        return cls(quotient, loops, is_known, rewards > -jnp.inf, sure_error)

    def on(self, transitions: Storage | None) -> "Total":
        return self.replace(quotient=self.quotient.replace(transitions=transitions))

    @property
    def is_valid(self) -> Array:
        return jnp.isfinite(self.quotient.product_error)

    @property
    def known_error(self) -> Array:
        """(S,), how far each value that needs no solve may be from the true one. It is 0 in other states."""
        return jnp.where(self.loops.is_sure, self.sure_error * self.quotient.stop, 0)

    def pin(self, values: Array) -> Array:
        return jnp.where(self.is_known, self.quotient.stop, values)

    def reveal(self, values: Array, is_unbounded: Array, undecided: Array) -> Array:
        """The values as users see them, with `undecided` where only the amounts along a loop can tell."""
        doomed = jnp.where(self.loops.is_undecided, undecided, -jnp.inf).astype(values.dtype)
        return jnp.where(is_unbounded, jnp.inf, jnp.where(self.loops.is_doomed, doomed, values))

    def first_values(self, guess: Array | None) -> Array:
        """The guess, or values whose greedy policy heads for an end if steps cost, and else for a reward."""
        quotient = self.quotient
        values = jnp.where(quotient.stop > -jnp.inf, quotient.stop, 0)
        if quotient.num_actions > 1:
            least, greatest = extremes(jnp.where(self.loops.is_open, quotient.rewards, 0).ravel())
            distances = self.loops.distances.astype(values.dtype)
            # With costs, the slope lies below every end. Without, it lies above 0, so that neither ruin nor
            # a stop in a free loop attracts.
            lowest, highest = extremes(values)
            tie_break = TIE_BREAK * jnp.maximum(greatest, jnp.maximum(highest, -lowest))
            nearness = 1 - distances / (1 + distances.max())
            slope = jnp.where(least < 0, lowest + least * distances, tie_break * nearness)
            is_given = jnp.where(least < 0, quotient.stop > -jnp.inf, self.is_known)
            values = jnp.where(jnp.isfinite(slope).all() & ~is_given, slope, values)
        return values if guess is None else self.pin(jnp.where(jnp.isfinite(guess), guess, values))

    def first_bound(self, values: Array, bonus: Array, tolerance: Array) -> Array:
        """Where to look for the values with a bonus. If every step costs, they bound the steps to come."""
        least_cost = -extremes(self.quotient.rewards.ravel())[1]
        steps = (extremes(self.quotient.stop)[1] - values) / least_cost
        is_tight = (least_cost > 0) & (jnp.abs(bonus) * (1 + magnitude(steps)) <= tolerance)
        return values + bonus * (1 + jnp.where(is_tight, steps, 0))

    def policy(self, choice: Choice) -> Array:
        """Actions that attain the values: in a free loop, they lead to the state from which it is left."""
        loops, transitions, dtype = self.loops, self.quotient.transitions, choice.image.dtype
        states = jnp.arange(len(loops.groups), dtype=jnp.int32)
        if transitions.num_actions == 1:
            return jnp.zeros_like(states)
        preferences = jnp.where(
            loops.is_free_move | loops.leads_to_pay, 0, jnp.where(self.is_allowed, -2, -4)
        ).astype(dtype)

        def likeliest(chances: Array, preferences: Array, slots: Slots) -> tuple[Array, Array]:
            best, slot, _ = maximum(preferences + chances, slots.states, jnp.zeros((), dtype))
            return best, slots.action_in(slot)

        def toward(goals: Array) -> tuple[Array, Array]:
            return transitions.reduce_rows(likeliest, goals.astype(dtype), preferences)

        def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            actions, is_lost, _ = carry
            chances, best = toward(~is_lost)
            is_found = is_lost & (chances > 0)
            return jnp.where(is_found, best, actions), is_lost & ~is_found, is_found.any()

        # To stop is to stay in the loop. A state whose value is known takes a preferred action if it has one:
        # in a sure state, the one with the least expected distance from a goal.
        distances = jnp.where(loops.is_sure, loops.distances, 0).astype(dtype)
        nearness = -distances / (1 + distances.max())
        actions = jnp.where(choice.stops | self.is_known, toward(nearness)[1], choice.actions)
        is_lost = (choice.exit_states != states) & ~choice.stops
        return varying.while_loop(lambda carry: carry[2], spread, (actions, is_lost, is_lost.any()))[0]


def improved_policy(mdp: MDP, policy: Array, values: Array, errors: Array) -> Array:
    """Greedy actions for a policy's values. Its own stay on a tie, since another may be a free loop."""
    operator, huge = undiscounted_operator(mdp), float(jnp.finfo(mdp.dtype).max) / 4
    transitions, finite = operator.transitions, jnp.where(jnp.isinf(values), 0, values)
    own = pad_states(mdp, policy if policy.ndim == 1 else policy.argmax(axis=1).astype(jnp.int32))

    def with_infinity(sign: int, rewards: Array | None) -> Array:
        def marked(chances: Array, rewards: Array, _: object) -> Array:
            return jnp.where((chances > 0) & (rewards > -jnp.inf), sign * huge, rewards)

        return transitions.map_rewards(marked, indicator(values == sign * jnp.inf, mdp.dtype), rewards)

    def greedy(
        expected: Array, rewards: Array, slots: Slots, own: Array, sizes: Array, errors: Array
    ) -> Array:
        q = rewards + expected
        best, slot, _ = maximum(q, slots.states, sizes[None])
        margin = jnp.where(jnp.isfinite(errors), 2 * errors, 0)
        ties = slots.entry_of(own, q, unlisted=-jnp.inf) >= best - margin
        return jnp.where(ties & (policy.ndim == 1), own, slots.action_in(slot))

    rewards = with_infinity(-1, with_infinity(1, operator.row_rewards))
    return transitions.reduce_rows(greedy, finite, rewards, own, jnp.abs(finite), errors)


def _row_rewards(operator: Operator) -> Array | None:
    return None if operator.rewards is None else jnp.atleast_2d(operator.rewards.T)
