"""One period of backward induction, and what it adds to the bound. docs/finite-horizon.md derives that."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jddvi._base.numerics import extremes, unit_roundoff
from jddvi._base.pytree import PyTree
from jddvi._base.types import T
from jddvi.bellman.maxima import soft_maximum
from jddvi.bellman.operators import ControlOperator, PolicyOperator
from jddvi.bellman.policy import policy_operator
from jddvi.bellman.rounding import accumulated
from jddvi.graph.reach import avoiding, may_reach
from jddvi.mdp.ends import Ends
from jddvi.mdp.episodes import zero_at
from jddvi.transitions import Slots

_Softmax = tuple[Array, Array | None, Array, Array]  # TV, the doomed states, the policy and its logarithm


class Level(PyTree):
    """The values V at the start of one period, over all states.

    Attributes:
        values: V, with 0 in the doomed states, so that no product meets an infinity.
        doomed: the states that are worth −inf, or None if there can be none.
        low: min V.
        high: max V.
        error: a bound on the rounding of V. It is not finite after an overflow.
    """

    values: Array
    doomed: Array | None
    low: Array
    high: Array
    error: Array

    @classmethod
    def of(cls, values: Array, ends: Ends) -> "Level":
        """With the known values put in, and no error."""
        values = ends.pin(values)
        low, high = extremes(lax.stop_gradient(values))
        return cls(values, ends.doomed, low, high, 0 * low + 0 * high)

    @property
    def center(self) -> Array:
        """A constant whose subtraction makes no value larger."""
        return jnp.clip(0, self.low, self.high)

    @property
    def radius(self) -> Array:
        return jnp.maximum(self.high - self.center, self.center - self.low)

    def shown(self) -> Array:
        return self.values if self.doomed is None else jnp.where(self.doomed, -jnp.inf, self.values)


class Period(PyTree):
    """The decision of one period.

    Attributes:
        control: the operator with this period's rewards, and without terminal values.
        ends: the terminal states, their values and the dead ends. It has all three if a state can be doomed.
        policy: the one to follow, as `Storage.follow` takes it, or None for the best.
        chain: the operator of that policy, if it has one action for each state.
        sums: (A, S), the sums of the rows over their own values. They are 1, and carry the derivative of
            normalising a row. None where no derivative is taken.
    """

    control: ControlOperator
    ends: Ends
    policy: Array | None
    chain: PolicyOperator | None
    sums: Array | None

    @classmethod
    def of(cls, control: ControlOperator, ends: Ends, policy: Array | None, sums: Array | None) -> "Period":
        chain = _chain(control, policy) if policy is not None and policy.ndim == 1 else None
        return cls(control, ends, policy, chain, sums)

    def back_up(self, later: Level) -> tuple[Level, tuple[Array, ...]]:
        """V = T(V' − c) + γc, and the greedy actions (S,), or the softmax policy and its logarithm (A, S).

        The shift c lets the rounding of the product follow the spread of V' instead of its size.
        """
        control, centered, mixing = self.control, later.values - later.center, None
        if control.is_soft:
            image, doomed, *decision = self._soft(centered, later.doomed)
        else:
            image, doomed, *decision = lax.stop_gradient(self)._greedy(lax.stop_gradient(centered), later)
            if self.chain is not None:
                image = self._along(self.chain, centered)
                doomed = None if later.doomed is None else may_reach(self.chain.transitions, later.doomed)[0]
            elif self.policy is not None:
                image, doomed, mixing = self._mixed(centered, later.doomed)
            elif self.sums is not None:  # the maximum has the derivative of the action that is returned
                along = self._along(_chain(control, decision[0]), centered)
                image += along - lax.stop_gradient(along)
        level = Level.of(image + control.discount * later.center, self._ends_with(doomed))
        return level.replace(error=lax.stop_gradient(self._error(level, later, mixing))), tuple(decision)

    def _error(self, level: Level, later: Level, mixing: Array | None) -> Array:
        control, u = self.control, unit_roundoff(self.control.dtype)
        inherited = later.error + (control.product_error + 4 * u) * later.radius + 4 * u * abs(later.center)
        own = 4 * u * jnp.maximum(-level.low, level.high) + control.reward_error + control.underflow
        if mixing is not None:
            sizes = extremes(lax.stop_gradient(zero_at(level.doomed, mixing)))[1]
            own += accumulated(2 * control.cost + 2, control.dtype) * sizes
            own += 2 * control.cost * float(jnp.finfo(control.dtype).tiny)
        return (control.discount * inherited + own) * (1 + 8 * u)  # rounded up

    def _ends_with(self, doomed: Array | None) -> Ends:
        if doomed is None or self.ends.terminal is None or self.ends.doomed is None:
            return self.ends
        return self.ends.replace(doomed=jnp.where(self.ends.terminal, self.ends.doomed, doomed))

    def _greedy(self, values: Array, later: Level) -> tuple[Array, Array | None, Array]:
        storage, rewards, discount = self.control.transitions, self.control.row_rewards, self.control.discount

        def best(expected: Array, rewards: Array, slots: Slots) -> tuple[Array, Array]:
            value, slot = _maximum(rewards + discount * expected, discount * abs(later.center))
            return value, slots.action_in(slot)

        if later.doomed is None:
            image, actions = storage.reduce_rows(best, values, rewards)
            return image, None, actions

        def best_if_any(expected: Array, rewards: Array, slots: Slots) -> tuple[Array, ...]:
            # Told by the rewards, since a value of −inf may also be an overflow.
            return *best(expected, rewards, slots), (rewards == -jnp.inf).all(axis=0)

        def lowest_allowed(_: Array, rewards: Array, slots: Slots) -> Array:
            return slots.action_in(lax.argmax(rewards > -jnp.inf, 0, np.int32))

        safe = avoiding(storage, rewards, later.doomed)
        image, actions, doomed = storage.reduce_rows(best_if_any, values, safe)
        return image, doomed, jnp.where(doomed, storage.reduce_rows(lowest_allowed, values, rewards), actions)

    def _along(self, chain: PolicyOperator, values: Array) -> Array:
        expected = chain.matvec(values)
        if self.sums is not None:
            expected /= as_ones(chain.matvec(jnp.ones_like(values)))
        assert chain.rewards is not None
        return chain.rewards + chain.discount * expected

    def _mixed(self, values: Array, doomed: Array | None) -> tuple[Array, Array | None, Array]:
        def mean(q: Array, _: Array, risky: Array | None, policy: Array) -> tuple[Array, Array | None, Array]:
            weights = jnp.where(q == -jnp.inf, 0, policy)
            terms = weights * jnp.where(q == -jnp.inf, 0, q)
            total = terms.sum(axis=0)
            if self.sums is not None:
                total /= as_ones(weights.sum(axis=0))
            # An action that the policy takes is allowed, so its −inf is a risk or an overflow.
            sizes = jnp.where((q == -jnp.inf) & (policy > 0), jnp.inf, jnp.abs(terms)).sum(axis=0)
            return total, None if risky is None else (risky & (policy > 0)).any(axis=0), sizes

        image, doomed, sizes = self._map_q(mean, values, doomed, self.policy)
        return image, doomed, zero_at(self.ends.terminal, sizes)

    def _soft(self, values: Array, doomed: Array | None) -> _Softmax:
        temperature = self.control.temperature
        assert temperature is not None

        def soft(q: Array, allowed: Array, risky: Array | None) -> _Softmax:
            trapped = None if risky is None else (risky | ~allowed).all(axis=0)
            if trapped is not None:  # all allowed actions tie there
                q = jnp.where(trapped[None] & allowed, 0, q)
            value, policy, log_policy = soft_maximum(q, temperature, None)
            return value, trapped, policy, log_policy

        return self._map_q(soft, values, doomed)

    def _map_q(self, fn: Callable[..., T], values: Array, doomed: Array | None, *per_state: object) -> T:
        """`fn(q, allowed, risky, *per_state)`, where q is −inf for an action that risks a doomed state."""
        control = self.control

        def on_rows(
            expected: Array, rewards: Array, _: Array, sums: Array | None, risky: Array | None, *rest: object
        ) -> T:
            q = rewards + control.discount * (expected if sums is None else expected / sums)
            q = q if risky is None else jnp.where(risky, -jnp.inf, q)
            return fn(q, rewards > -jnp.inf, risky, *rest)

        risky = None if doomed is None else may_reach(control.transitions, doomed)
        return control.transitions.map_rows(
            on_rows, values, control.row_rewards, self.sums, risky, *per_state
        )


def takes_allowed_actions(control: ControlOperator, policy: Array) -> Array:
    """Whether a policy, as `Storage.follow` takes it, avoids masked actions outside terminal states."""
    if policy.ndim == 1:
        return _chain(control, policy).is_valid
    faults = control.map_q(lambda r, _, policy: ((r == -jnp.inf) & (policy > 0)).any(axis=0), None, policy)
    return ~zero_at(control.terminal, faults).any()


def as_ones(sums: Array) -> Array:
    """Ones, with the derivatives of sums that are 1 up to rounding. Dividing by them normalises."""
    return 1 + (sums - lax.stop_gradient(sums))


def _chain(control: ControlOperator, actions: Array) -> PolicyOperator:
    return cast(PolicyOperator, policy_operator(control, actions, jnp.array(True)))


def _maximum(q: Array, shift: Array) -> tuple[Array, Array]:
    """The best of q (A, S), and the lowest action that ties with it up to the rounding of |q| + `shift`.

    `maxima.maximum` reads q twice, which with many actions takes three times as long as this one pass.
    """
    last, width = np.int32(len(q) - 1), q.dtype.type(4 * unit_roundoff(q.dtype))

    def better(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        best, margin = lax.max(a[0], b[0]), lax.max(a[2], b[2])
        least = best - (margin + width * abs(best))
        return best, lax.min(*(lax.select(x[0] >= least, x[1], last) for x in (a, b))), margin

    operands = q, lax.broadcasted_iota(np.int32, q.shape, 0), jnp.full_like(q, width * shift)
    results = lax.reduce(operands, (q.dtype.type(-np.inf), last, q.dtype.type(0)), better, [0])
    # Where the actions are not used, XLA would hand the plain maximum to a library that stores q.
    return lax.optimization_barrier(results[:2])
