"""When a method stops. It does so at the first of these:

1. The bound is within the tolerance.
2. Only rounding is left: the tolerance is below the rounding floor and the bound has come down to that floor,
   or a step that cannot diverge has stalled.
3. The steps have run out.
"""

import jax.numpy as jnp
from jax import Array

from jddvi._base.numerics import MOST_STEPS, unit_roundoff
from jddvi._base.pytree import PyTree
from jddvi.solvers.discounted.criterion import Certificate, Discounted
from jddvi.solvers.limits import AUTOMATIC, RELATIVE_TOLERANCE, Limits
from jddvi.solvers.status import DIGITS

PILED_ROUNDINGS = 16  # of each value at every step: the error that value iteration itself may end with
SPACING = 32  # S values that change sign rarely come nearer to 0 than their size over this many times S
REACH = 4  # a bound within this factor of the rounding floor is as good as the dtype allows

PROGRESS = 0.25  # of the gain that value iteration guarantees, in the logarithm of the bound
CLEAR_GAIN = 0.9  # the factor that counts as progress where the tolerance cannot be met anyway
PATIENCE = 100  # steps without progress that make a stall
PATIENCE_AT_FLOOR = 5
DETOUR = 20  # further steps of patience for a method that takes detours, in units of 1/(1 − γ)
DIVERGENCE = 1000  # a bound this far above the best one has diverged, in the same units


class Standing(PyTree):
    """What the stopping rule knows of a run."""

    certificate: Certificate  # the best so far
    num_steps: Array
    milestone: Array  # the slack when progress was last made
    idle_steps: Array  # since then
    stuck: Array  # whether a step that cannot diverge has stalled

    @classmethod
    def start(cls, certificate: Certificate) -> "Standing":
        return cls(certificate, jnp.int32(0), certificate.slack, jnp.int32(0), jnp.array(False))


class StoppingRule(PyTree):
    """The user's limits, applied to one problem."""

    criterion: Discounted
    limits: Limits

    def is_over(self, standing: Standing) -> Array:
        budget = self.criterion.step_budget
        max_steps = jnp.where(self.limits.max_steps == AUTOMATIC, budget, self.limits.max_steps)
        return (
            self.has_finished(standing)
            | (standing.num_steps >= max_steps)
            | ~self.criterion.operator.is_valid
        )

    def has_finished(self, standing: Standing) -> Array:
        """Whether more steps of the method are not needed, or of no use."""
        certificate = standing.certificate
        only_noise = _is_at_floor(certificate) & (certificate.slack <= certificate.noise)
        only_rounding = (self._is_out_of_reach(certificate) & only_noise) | standing.stuck
        return (certificate.error_bound <= self._aim(certificate)) | only_rounding

    @property
    def is_automatic(self) -> Array:
        return self.limits.is_automatic

    def tolerance(self, size: Array) -> Array:
        return self.limits.tolerance(size)

    def bound_for_every_state(self, smallest: Array) -> Array:
        """A bound at which a value of this magnitude is as accurate as refinement could make it."""
        relative = RELATIVE_TOLERANCE[smallest.dtype]
        if self.criterion.ends.terminal is not None:
            return relative * smallest
        piled_up = PILED_ROUNDINGS * unit_roundoff(smallest.dtype) * self.criterion.horizon
        return jnp.clip(piled_up, relative, DIGITS) * smallest

    def target(self, certificate: Certificate) -> Array:
        """A span of the residual that meets the tolerance, or that is only rounding."""
        slack = jnp.maximum(self._aim(certificate) - certificate.floor, certificate.noise)
        return 2 * self.criterion.gap * slack

    def after_step(self, standing: Standing, best: Certificate, latest: Certificate) -> Standing:
        """Count a step, and see whether it made progress."""
        steps = (standing.idle_steps + 1).astype(latest.slack.dtype)
        factor = jnp.exp(-steps * self.criterion.gap * PROGRESS)
        before = standing.certificate
        is_futile = (self._is_out_of_reach(before) & _is_at_floor(before)) | self.criterion.is_too_coarse
        factor = jnp.where(is_futile, jnp.minimum(factor, CLEAR_GAIN), factor)
        progressed = latest.slack < standing.milestone * factor
        return standing.replace(
            certificate=best,
            num_steps=standing.num_steps + 1,
            milestone=jnp.where(progressed, latest.slack, standing.milestone),
            idle_steps=jnp.where(progressed, 0, standing.idle_steps + 1),
        )

    def has_stalled(self, standing: Standing, *, takes_detours: bool = False) -> Array:
        detour = jnp.where(takes_detours & ~self.criterion.is_too_coarse, DETOUR * self.criterion.horizon, 0)
        patience = jnp.minimum(PATIENCE + detour, MOST_STEPS).astype(jnp.int32)
        return standing.idle_steps >= jnp.where(
            _is_at_floor(standing.certificate), PATIENCE_AT_FLOOR, patience
        )

    def has_diverged(self, standing: Standing, latest: Certificate) -> Array:
        return ~(latest.error_bound < DIVERGENCE * self.criterion.horizon * standing.certificate.error_bound)

    def _aim(self, certificate: Certificate) -> Array:
        """The tolerance. An automatic one follows the smallest value, which may spare refinement."""
        # To find the smallest of values that change sign would slow each step, so it is guessed.
        guess = certificate.size / (SPACING * self.criterion.operator.num_states)
        strict = self.bound_for_every_state(jnp.where(certificate.smallest > 0, certificate.smallest, guess))
        tolerance = self.tolerance(certificate.size)
        reachable = jnp.maximum(strict, REACH * certificate.floor)
        return self.criterion.aim(
            certificate, jnp.where(self.is_automatic, jnp.minimum(reachable, tolerance), tolerance)
        )

    def _is_out_of_reach(self, certificate: Certificate) -> Array:
        return self._aim(certificate) < certificate.floor + certificate.noise


def _is_at_floor(certificate: Certificate) -> Array:
    return jnp.isfinite(certificate.error_bound) & (certificate.error_bound <= REACH * certificate.floor)
