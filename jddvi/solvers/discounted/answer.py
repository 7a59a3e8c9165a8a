"""What a run has found, whether that needs refinement, and which status it earns."""

import jax.numpy as jnp
from jax import Array

from jddvi._base.numerics import extremes, filled_like, magnitude
from jddvi._base.pytree import PyTree
from jddvi.solvers.discounted.loop import Loop, Run
from jddvi.solvers.discounted.stopping import StoppingRule
from jddvi.solvers.implicit import Split
from jddvi.solvers.status import Outcome


class Answer(PyTree):
    """Values over all states, with what is proven about them."""

    point: Split
    policy: Array | None  # greedy actions, in hard control, if the method kept any
    error_bound: Array
    radii: Array  # a bound on the error of each value
    is_accurate: Array  # in every state, relative to its own scale
    needs_refinement: Array
    cut_short: Array  # by `max_steps`
    num_steps: Array
    num_matvecs: Array
    rescued: Array

    @classmethod
    def of(cls, loop: Loop, run: Run) -> "Answer":
        """The answer of a run that is over."""
        rule, criterion, certificate = loop.rule, loop.rule.criterion, run.standing.certificate
        tolerance = rule.tolerance(certificate.size)
        reading = criterion.read_off(run.best, certificate, tolerance)
        smallest = extremes(criterion.ends.ignore(jnp.abs(reading.point.values), fill=jnp.inf))[0]
        is_accurate = reading.value_bound <= rule.bound_for_every_state(smallest)
        cut_short = ~rule.has_finished(run.standing)

        # Refinement makes each state accurate, and proves a smaller bound where episodes end.
        misses = reading.error_bound > tolerance
        could_gain = (~is_accurate & (misses | rule.is_automatic)) | (misses & criterion.ends.any_terminal)
        is_sound = criterion.operator.is_valid & jnp.isfinite(reading.error_bound)
        policy, num_matvecs = run.best.policy, loop.num_matvecs(run) + reading.num_matvecs
        if loop.defers_policy:
            policy = criterion.operator.backup(run.best.values).policy
            num_matvecs += criterion.operator.cost
        return cls(
            reading.point,
            None if criterion.operator.is_soft else policy,
            reading.error_bound,
            criterion.ends.ignore(filled_like(reading.point.values, reading.value_bound)),
            is_accurate,
            could_gain & is_sound & ~cut_short,
            cut_short,
            run.standing.num_steps,
            num_matvecs,
            run.safe_steps > 0,
        )

    def status(self, rule: StoppingRule) -> Array:
        operator = rule.criterion.operator
        return Outcome(
            is_valid=operator.is_valid,
            overflows=~jnp.isfinite(self.error_bound),
            error_bound=self.error_bound,
            scale=jnp.maximum(magnitude(self.point.values), operator.reward_scale),
            underflow=8 * operator.underflow * rule.criterion.horizon,
            is_accurate=self.is_accurate & ~self.cut_short,
            ran_out_of_steps=self.cut_short,
        ).status(rule.limits)
