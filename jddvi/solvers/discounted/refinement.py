"""Refinement: from values that are accurate relative to the largest one, to values accurate in every state.

Deflation adds a constant, which carries the error of the largest value into every state. Refinement is policy
iteration that never adds one. It has two phases over the same step, which docs/accuracy.md explains:

1. Polishing corrects each residual that is more than the rounding of its own state.
2. Enclosing does the same for U = TU + margin. Then U − V bounds the error of each state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.numerics import extremes, magnitude, select, unit_roundoff
from jddvi._base.pytree import PyTree, static
from jddvi.bellman import Backup, Operator, PolicyOperator
from jddvi.deflation.adaptive import System, reduce_residual
from jddvi.linear.forcing import FORCING
from jddvi.methods.policy_iteration import STRICTER, Forcing
from jddvi.solvers.discounted.answer import Answer
from jddvi.solvers.discounted.stopping import DETOUR, PATIENCE, StoppingRule
from jddvi.solvers.implicit import Split
from jddvi.solvers.limits import RELATIVE_TOLERANCE
from jddvi.solvers.progress import Listener
from jddvi.solvers.runner import Glance, run_in_program

FIRST_ROUNDINGS = 6  # the roundings of a state's scale that its residual may keep, at first
ROUNDING_GROWTH = 1.5  # each time that a correction is spent on what may be rounding
CANCELLED = 1 / 8  # a correction that leaves less than this share of a value sets it to 0
TIGHTENING = 1 / 4  # of a correction's target, for each step in a row that brought no progress
RANGE = 8  # the range of a float, in units of the factor e^100 that `step_budget` allows for
RESOLUTION = 256  # roundings in 1 − γ, below which a correction may never find a slow mode
MAX_WIDENING = 16  # an enclosure this many times wider than the bound at hand is given up


class _Held(NamedTuple):
    """The last step's policy, and whether the next step keeps it and improves only nature's rows."""

    policy: Array
    applies: Array


class Refinement(PyTree):
    """A refinement under way."""

    answer: Answer
    values: Array  # V while polishing, and U while enclosing
    is_enclosing: Array
    margin: Array
    floor: Array  # residuals below it are left alone
    allowed_rounding: Array  # for each state, relative to its scale
    forcing: Forcing
    num_steps: Array
    held: _Held | None  # if nature is an adversary


class _Residuals(NamedTuple):
    backup: Backup
    chain: PolicyOperator
    scale: Array  # of each state: at least its own magnitude, and that of what its backup adds up
    total: Array
    tolerance: Array
    excess: Array  # the residuals beyond the tolerance. The others are rounding, which would hide small ones.
    size: Array  # the largest of those


class Refiner(PyTree):
    """The refinement of the answers to one problem."""

    rule: StoppingRule
    in_float32: bool = static()  # whether corrections are solved in float32
    # Whether each state needs its own tight interval. Otherwise enclosing serves only the overall bound.
    wants_intervals: bool = static(default=False)

    @property
    def operator(self) -> Operator:
        return self.rule.criterion.operator

    def refine(self, answer: Answer, guess: Array | None, listener: Listener | None = None) -> Answer:
        def refined() -> Answer:
            return run_in_program(self, self.start(answer, guess), listener).answer

        return when(answer.needs_refinement, refined, otherwise=answer)

    def start(self, answer: Answer, guess: Array | None) -> Refinement:
        """Where the initial values, `guess` or zeros, are within the error of the answer, they replace it.

        So a state that is worth exactly 0 starts there, and a warm start keeps the digits that it had.
        """
        values, zeros = answer.point.values, jnp.zeros_like(answer.point.values)
        guess = self.rule.criterion.ends.pin(zeros if guess is None else guess)
        uncertainty = jnp.minimum(answer.radii, CANCELLED * magnitude(values))
        policy = self.operator.empty_backup().followed if self.operator.has_adversary else None
        return Refinement(
            answer,
            jnp.where(jnp.abs(values - guess) <= uncertainty, guess, values),
            is_enclosing=jnp.array(False),
            margin=zeros,
            floor=self.operator.underflow,
            allowed_rounding=zeros + FIRST_ROUNDINGS * unit_roundoff(values.dtype),
            forcing=Forcing.start(values.dtype),
            num_steps=jnp.int32(0),
            held=None if policy is None else _Held(policy, jnp.array(False)),
        )

    def advance(self, run: Refinement, most_steps: ArrayLike) -> Refinement:
        def goes_on(now: Refinement) -> Array:
            return now.answer.needs_refinement & (now.num_steps - run.num_steps < most_steps)

        return varying.while_loop(goes_on, self._step, run)

    def glance(self, run: Refinement) -> Glance:
        answer = run.answer
        counts = answer.num_steps, answer.num_matvecs
        return Glance(~answer.needs_refinement, *counts, answer.error_bound, run.values, can_resume=False)

    def _step(self, now: Refinement) -> Refinement:
        residuals = self._residuals(now)
        is_over = (residuals.size == 0) | self._gives_up(now, residuals)
        before, now = now, self._correct(now, residuals, applies=~is_over)
        if before.held is not None:  # the residuals of a policy that is held prove nothing
            now, is_over = _holding(before, now, residuals, is_over), is_over & ~before.held.applies
        phase = jnp.where(is_over, 1 + now.is_enclosing.astype(jnp.int32), 0)
        endings = lambda _, now, __: now, Refiner._polished, Refiner._enclosed
        return varying.switch(phase, endings, self, now, residuals)

    def _residuals(self, now: Refinement) -> _Residuals:
        operator, values, u = self.operator, now.values, unit_roundoff(now.values.dtype)
        # Raising each value by the rounding of a product makes the computed product an upper bound.
        lift = operator.product_error * (1 + 2 * operator.product_error) + 5 * u
        raised = values + jnp.where(now.is_enclosing, lift, 0) * jnp.abs(values)
        backup = operator.backup_by_state(raised).replace(trial_policy=None)
        backup = backup if now.held is None else operator.hold(backup, *now.held)
        chain = operator.linearize(backup)

        scale = jnp.maximum(jnp.abs(values), operator.discount * chain.matvec(jnp.abs(values)))
        scale = jnp.maximum(scale, operator.entropy_bonus(backup))
        tolerance = (
            jnp.maximum(now.allowed_rounding, jnp.where(now.is_enclosing, 0, self._allowance(scale))) * scale
        )
        # With the tolerance added, a residual that is within it leaves TU + margin ≤ U.
        extra = (raised - values) + self._own_rounding(backup) + now.margin + tolerance
        residual = self.rule.criterion.ends.ignore(backup.residual + jnp.where(now.is_enclosing, extra, 0))
        excess = jnp.where(jnp.abs(residual) <= tolerance + now.floor, 0, residual)
        return _Residuals(backup, chain, scale, residual, tolerance, excess, magnitude(excess))

    def _allowance(self, scale: Array) -> Array:
        """A residual of this share of each scale keeps each error within half of the relative tolerance."""
        largest = magnitude(scale)
        smallest = extremes(jnp.where(scale > 0, scale, largest))[0]
        reach = 2 + jnp.log(largest) - jnp.log(smallest)
        applies = self.rule.is_automatic & (largest > 0) & (not self.wants_intervals)
        return jnp.where(applies, RELATIVE_TOLERANCE[scale.dtype] / 2 * self.rule.criterion.gap / reach, 0)

    def _own_rounding(self, backup: Backup) -> Array:
        """The error of each residual, apart from that of the product."""
        sizes = jnp.abs(backup.values) + jnp.abs(backup.residual)
        return 6 * unit_roundoff(sizes.dtype) * sizes + self.operator.reward_error

    def _correct(self, now: Refinement, residuals: _Residuals, applies: Array) -> Refinement:
        operator, residual, size = self.operator, jnp.where(applies, residuals.excess, 0), residuals.size
        target, budget = now.forcing.aim(size)
        strictest = extremes(jnp.where(residual != 0, residuals.tolerance + now.floor, size))[0]
        target = jnp.maximum(target * TIGHTENING ** now.forcing.stalls.astype(size.dtype), strictest / 4)
        # States whose own rounding exceeds this correction are left out, since they only make it harder.
        below_own_rounding = residuals.tolerance > size * self.rule.criterion.horizon
        system = System(
            residuals.chain.transitions,
            jnp.where(below_own_rounding, 0, operator.discount),
            in_float32=self.in_float32,
        )
        correction, used = reduce_residual(system, residual, target, budget)

        values = now.values + self.rule.criterion.ends.ignore(correction)
        # Inexact corrections would bring a value to 0 only by a few digits at a time.
        may_cancel = ~now.is_enclosing & (now.forcing.stalls < STRICTER)
        values = jnp.where(may_cancel & (jnp.abs(values) < CANCELLED * jnp.abs(now.values)), 0, values)
        worst_rounding = 4 * (operator.product_error + 8 * unit_roundoff(size.dtype)) * residuals.scale
        may_be_rounding = (jnp.abs(residual) > target) & (jnp.abs(residual) <= worst_rounding)
        return now.replace(
            answer=now.answer.replace(num_matvecs=now.answer.num_matvecs + operator.cost + 1 + used),
            values=values,
            allowed_rounding=jnp.where(
                may_be_rounding, ROUNDING_GROWTH * now.allowed_rounding, now.allowed_rounding
            ),
            forcing=now.forcing.after(size, size, operator.discount),
            num_steps=now.num_steps + 1,
        )

    def _gives_up(self, now: Refinement, residuals: _Residuals) -> Array:
        criterion = self.rule.criterion
        lacks_precision = criterion.is_too_coarse | (
            criterion.gap < RESOLUTION * unit_roundoff(residuals.size.dtype)
        )
        detour = DETOUR * criterion.horizon
        width = magnitude(now.values - now.answer.point.values)
        return (
            (now.num_steps // RANGE >= criterion.step_budget)
            | (now.forcing.stalls.astype(detour.dtype) >= PATIENCE + jnp.where(lacks_precision, 0, detour))
            | ~jnp.isfinite(residuals.size)
            | (now.is_enclosing & (width > MAX_WIDENING * now.answer.error_bound))
        )

    def _polished(self, now: Refinement, residuals: _Residuals) -> Refinement:
        """Take the polished values as the answer, and start to enclose them if that can help."""
        criterion, first, u = self.rule.criterion, now.answer, unit_roundoff(now.values.dtype)
        policy = None if first.policy is None else residuals.backup.policy
        bound = criterion.bound_as_given(residuals.backup)
        succeeded, changed = residuals.size == 0, now.values != first.point.values
        changed = changed if policy is None else changed | (policy != first.policy)
        is_same = magnitude(changed.astype(bound.dtype)) == 0
        bound = jnp.where(is_same, jnp.minimum(bound, first.error_bound), bound)
        radii = criterion.ends.ignore(jnp.full_like(now.values, bound))
        polished = first.replace(point=Split.of(now.values), policy=policy, error_bound=bound, radii=radii)
        answer = select(succeeded | (bound < first.error_bound), polished, first)

        # No greedy action's exact residual is below minus half of the margin.
        product_rounding = (self.operator.product_error + 10 * u) * residuals.scale
        rounding = product_rounding + self._own_rounding(residuals.backup)
        margin = criterion.ends.ignore(2 * jnp.maximum(rounding - residuals.total, 0))
        episodes_end = criterion.ends.any_terminal | (extremes(residuals.scale)[0] == 0)
        is_wanted = episodes_end & (bound > self.rule.tolerance(magnitude(now.values)))
        if self.operator.is_robust:  # the proof of an enclosure needs a policy's operator to be linear
            is_wanted = jnp.array(False)
        floor = now.floor if self.wants_intervals else now.floor + criterion.gap * magnitude(margin) / 4
        return now.replace(
            answer=answer.replace(
                is_accurate=first.is_accurate | succeeded,
                needs_refinement=succeeded & (is_wanted | self.wants_intervals),
            ),
            is_enclosing=jnp.array(True),
            margin=margin,
            floor=floor,
            forcing=Forcing.start(now.values.dtype),
        )

    def _enclosed(self, now: Refinement, residuals: _Residuals) -> Refinement:
        """Whatever is left of TU + margin − U adds to every radius, so they hold however the phase ended."""
        criterion, answer, u = self.rule.criterion, now.answer, unit_roundoff(now.values.dtype)
        left = magnitude(jnp.maximum(residuals.total - residuals.tolerance, 0)) + 3 * self.operator.underflow
        radii = (jnp.maximum(now.values - answer.point.values, 0) + left * criterion.horizon) * (1 + 16 * u)
        radii = criterion.ends.ignore(radii)
        return now.replace(
            answer=answer.replace(
                radii=jnp.fmin(radii, answer.radii),
                error_bound=jnp.fmin(magnitude(radii), answer.error_bound),
                needs_refinement=jnp.array(False),
            )
        )


def _holding(before: Refinement, after: Refinement, residuals: _Residuals, is_over: Array) -> Refinement:
    """Hold a policy that may cycle until its residuals are small. Meanwhile, no step counts as progress."""
    assert before.held is not None
    forcing = before.forcing
    holds = forcing.may_cycle & ~is_over & (residuals.size > FORCING * forcing.best)
    forcing = select(before.held.applies, forcing.replace(stalls=forcing.stalls + 1), after.forcing)
    return after.replace(held=_Held(residuals.backup.followed, holds), forcing=forcing)
