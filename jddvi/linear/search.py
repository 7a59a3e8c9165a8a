"""Inexact policy iteration without a discount: V ← V + e, where e ≈ (I − γP^π)⁻¹(TV − V) for a greedy π.

This γ belongs to the correction alone, so it does not change the solution. It keeps e finite under a policy
that never stops, and it moves toward 1 where it holds the search back.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.numerics import MOST_STEPS, divide, magnitude, select
from jddvi._base.pytree import PyTree
from jddvi.deflation.adaptive import System
from jddvi.linear.forcing import BUDGET, forcing_term
from jddvi.transitions import Storage

BUDGET_DIVISOR = 8  # a correction's budget grows by the products so far, divided by this
STEP_PENALTY = 0.5  # of the residual that a correction may leave
STRICTER = 8  # steps without progress that halve the forcing term, since inexact policy iteration can cycle
FIRST_GAP = 1e-6  # of 1 − γ
PATIENCE_AT_FLOOR = 5  # steps without progress, once only rounding is left
PATIENCE = 10_000  # products without progress, beside 4 for each state and as many as came before
FAR_FROM_FLOOR = 1000  # roundings of the residual


class Evaluation(NamedTuple):
    """A greedy policy, as a direct solver takes it: its values are x = rewards + bonus + Px.

    Attributes:
        chain: P.
        stops: (S,), the states in which the term Px is left out.
        exit_states: (S,), the state whose row each state has. None for the average, which has no groups.
        is_damped: whether the policy may go on for ever without loss, and so needs a γ below 1.
    """

    chain: Storage
    rewards: Array
    bonus: Array
    stops: Array
    exit_states: Array | None
    is_damped: Array


class Linearization(NamedTuple):
    """An equation at one point. The correction solves e = residual + Me, for the M of `system`.

    Attributes:
        values: the point.
        size: how far it is from being accepted.
        rounding: a size below which it may not fall any further.
        faults: (S,), states that are known to keep the equation from having a solution.
        penalises_steps: whether the correction charges a small cost for each step, to keep the values below
            the solution. That is needed where a policy can delay the end for very long at almost no cost.
    """

    values: Array
    residual: Array
    system: System
    size: Array
    rounding: Array
    faults: Array
    penalises_steps: Array | bool = False
    evaluation: Evaluation | None = None


class Step(NamedTuple):
    """What a search asks of a linear solver, unless it `is_over`.

    Attributes:
        gap: 1 − γ.
        target: the residual that an iteration may leave, and `budget` the products that it may use.
        penalty: what an iteration charges for each step of the chain.
    """

    at: Linearization
    gap: Array
    target: Array
    budget: Array
    penalty: Array
    is_over: Array


class Improvement(NamedTuple):
    """A linear solver's answer to a `Step`. For the average, a direct one finds the policy's `gain` too."""

    values: Array
    num_matvecs: Array
    gain: ArrayLike = 0.0


class Equation(PyTree, abc.ABC):
    """A Bellman equation with no discount."""

    @property
    @abc.abstractmethod
    def num_actions(self) -> int: ...

    @abc.abstractmethod
    def linearize(self, search: "Search") -> Linearization:
        """Back up the search's values, and follow a greedy policy. If it `is_stalled`, look for faults."""


class Search(PyTree):
    """A search under way.

    Attributes:
        values: the next point to look at, and `gain` as in the `Improvement` that led there.
        best: the point with the least `size` so far, and its `rounding`.
        first: the size of the first residual, and `last` that of the latest.
        gap: 1 − γ, for a residual as large as the first.
        horizon: the largest ratio of a correction to its residual.
        milestone: the size when it last fell by half, after `milestone_matvecs` products.
        idle_steps: since then, and `idle_matvecs` the products since then that count against its patience.
        is_stuck: whether the last step changed nothing.
    """

    values: Array
    gain: Array
    faults: Array
    best: Array
    size: Array
    rounding: Array
    first: Array
    last: Array
    gap: Array
    horizon: Array
    milestone: Array
    milestone_matvecs: Array
    idle_steps: Array
    idle_matvecs: Array
    num_steps: Array
    num_matvecs: Array
    is_stuck: Array
    is_over: Array

    @classmethod
    def start(cls, values: Array, is_over: ArrayLike = False) -> "Search":
        zero, infinity, gap = (jnp.array(x, values.dtype) for x in (0, np.inf, FIRST_GAP))
        none = jnp.int32(0)
        return cls(
            values=values,
            gain=zero,
            faults=jnp.zeros(len(values), bool),
            best=values,
            size=infinity,
            rounding=zero,
            first=zero,
            last=zero,
            gap=gap,
            horizon=zero,
            milestone=infinity,
            milestone_matvecs=none,
            idle_steps=none,
            idle_matvecs=none,
            num_steps=none,
            num_matvecs=none,
            is_stuck=jnp.array(False),
            is_over=jnp.asarray(is_over),
        )

    @property
    def is_at_floor(self) -> Array:
        return self.size <= 4 * self.rounding

    @property
    def is_stalled(self) -> Array:
        """A look for faults can cost many steps, so this holds ever more rarely."""
        return (self.idle_steps > 2) & (self.idle_steps & (self.idle_steps - 1) == 0)

    @property
    def has_settled(self) -> Array:
        """Whether only rounding is left, and further steps gain nothing."""
        return self.is_at_floor & ((self.idle_steps >= PATIENCE_AT_FLOOR) | self.is_stuck)

    @property
    def has_lost_patience(self) -> Array:
        is_long = self.idle_matvecs - self.milestone_matvecs > min(
            PATIENCE + 4 * len(self.values), MOST_STEPS // 2
        )
        return is_long | self.is_stuck | (self.num_matvecs > MOST_STEPS)

    def advance(
        self,
        equation: Equation,
        aim: Callable[["Search"], Array],
        gives_up: Callable[["Search"], Array],
        improve: Callable[[Step], Improvement],
        most_steps: ArrayLike = MOST_STEPS,
    ) -> "Search":
        """Step until the size is within `aim`, the search `gives_up`, or it has taken `most_steps` more."""

        def step(search: Search) -> Search:
            at = equation.linearize(search)
            search = search._record(at, equation.num_actions)
            wanted = aim(search)
            is_over = ~(at.size > wanted) | ~jnp.isfinite(at.size) | gives_up(search)

            size, budget = at.system.measure(at.residual), BUDGET + search.num_matvecs // BUDGET_DIVISOR
            halvings = (search.idle_steps // STRICTER).astype(size.dtype)
            target = forcing_term(size, search.last) * 0.5**halvings * size if equation.num_actions > 1 else 0
            target = jnp.where(is_over, jnp.inf, jnp.maximum(target, wanted / 2))
            # As in Levenberg and Marquardt's method, the damping falls with the residual.
            gap = search.gap * jnp.fmin(1, size / search.first)
            # Values above the solution favour policies that delay the end, and those converge slowly.
            penalty = jnp.where(at.penalises_steps & ~is_over & ~search.is_at_floor, STEP_PENALTY * target, 0)
            values, used, gain = improve(Step(at, gap, target, budget, penalty, is_over))

            # Where the solves succeed, a better policy may still be spreading by one state in each step.
            is_spreading = (
                (used < budget) & (at.size > FAR_FROM_FLOOR * at.rounding) & (equation.num_actions > 1)
            )
            change = magnitude(values - at.values)
            horizon = divide(change, size)
            is_held_back = (horizon * gap > 1 / 16) & (search.idle_steps > 0)
            return search.replace(
                values=jnp.where(is_over, at.values, values),
                gain=jnp.where(is_over, search.gain, gain),
                last=size,
                first=jnp.where(search.first == 0, size, search.first),
                gap=jnp.where(is_held_back, search.gap / 4, search.gap),
                horizon=jnp.fmax(search.horizon, horizon),
                num_steps=search.num_steps + (~is_over).astype(jnp.int32),
                idle_matvecs=search.idle_matvecs + jnp.where(is_spreading, 2, used + equation.num_actions),
                num_matvecs=search.num_matvecs + used,
                is_stuck=jnp.where(is_over, search.is_stuck, change == 0),
                is_over=is_over,
            )

        def goes_on(search: Search) -> Array:
            return ~search.is_over & (search.num_steps - self.num_steps < most_steps)

        return varying.while_loop(goes_on, step, self)

    def _record(self, at: Linearization, cost: int) -> "Search":
        is_new = (at.faults != self.faults).any()  # then the sizes so far were those of another problem
        best, size, rounding = select(
            (at.size <= self.size) | is_new,
            (at.values, at.size, at.rounding),
            (self.best, self.size, self.rounding),
        )
        progressed = (at.size < self.milestone / 2) | is_new
        return self.replace(
            faults=at.faults,
            best=best,
            size=size,
            rounding=rounding,
            milestone=jnp.where(progressed, at.size, self.milestone),
            milestone_matvecs=jnp.where(progressed, self.num_matvecs, self.milestone_matvecs),
            idle_steps=jnp.where(progressed, 0, self.idle_steps + 1),
            idle_matvecs=jnp.where(progressed, 0, self.idle_matvecs),
            num_matvecs=self.num_matvecs + cost,
        )
