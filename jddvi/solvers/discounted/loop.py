"""The iteration behind `solve` and `evaluate`: step by the method, and rescue it if it fails."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.batching import while_with_scratch
from jddvi._base.numerics import midrange, select
from jddvi._base.pytree import PyTree, static
from jddvi.bellman import Backup, Operator
from jddvi.deflation.precision import float32_suffices
from jddvi.methods.base import Method
from jddvi.methods.stepping import products_used, traits_of, trusted_backup
from jddvi.solvers.discounted.criterion import Certificate
from jddvi.solvers.discounted.stopping import Standing, StoppingRule
from jddvi.solvers.runner import Glance

DAMPING = 0.9  # of the safe step; undamped, rounding keeps a periodic chain oscillating


class Run(PyTree):
    """A solve under way."""

    state: Any  # the method's
    best: Backup  # the one behind `standing.certificate`
    standing: Standing
    abandoned: Array  # whether the method has diverged or stalled
    safe_steps: Array
    own_matvecs: Array  # the driver's, beside the method's


class Loop(PyTree):
    """A method, run on a problem until a rule stops it."""

    rule: StoppingRule
    method: Method
    # Whether corrections are solved in float32. None leaves it to a traced discount, and compiles both ways.
    in_float32: bool | None = static()

    @property
    def operator(self) -> Operator:
        return self.rule.criterion.operator

    @property
    def defers_policy(self) -> bool:
        """Whether the backups of the steps leave the greedy actions to one more backup at the end."""
        return traits_of(self.method).needs_only_trials and self.operator.has_quick_trials

    def start(self, values: Array | None) -> Run:
        """Set the method up, and certify the initial values. None stands for zeros, which need no product."""
        operator, zero, resume = self.operator, jnp.int32(0), traits_of(self.method).resume
        if self.defers_policy:
            backup = operator.trial_backup(values)
        else:
            backup = operator.backup_of_zeros() if values is None else operator.backup(values)
        state = resume(operator, backup, zero) if resume else self.method.init(operator, backup.values)
        standing = Standing.start(self.rule.criterion.certify(backup))
        cost = jnp.int32(0 if values is None else operator.cost)
        return Run(state, backup, standing, abandoned=jnp.array(False), safe_steps=zero, own_matvecs=cost)

    def advance(self, run: Run, most_steps: ArrayLike) -> Run:
        """Step until the run is over, or for this many steps: by the method, and then by the safe step."""
        traits, first = traits_of(self.method), run.standing.num_steps
        scratch = [name for name in traits.scratch if getattr(run.state, name) is not None]

        def goes_on(run: Run) -> Array:
            return ~self.rule.is_over(run.standing) & (run.standing.num_steps - first < most_steps)

        def with_scratch(old: Run, new: Run) -> Run:
            fields = {name: getattr(new.state, name) for name in scratch}
            return old.replace(state=old.state.replace(**fields))

        def iterate(run: Run, step: Callable[..., object], applies: ArrayLike = True) -> Run:
            body = functools.partial(self._method_step, step)
            loop = lambda run: goes_on(run) & ~run.abandoned & applies, body, run
            return while_with_scratch(*loop, with_scratch) if scratch else varying.while_loop(*loop)

        # Loops in a row instead of a `cond` in one, since under `vmap` a `cond` runs both steps every time.
        if traits.float32_step and self.in_float32 is None:
            run = iterate(run, traits.float32_step, applies=float32_suffices(self.operator.discount))
        run = iterate(
            run, traits.float32_step if traits.float32_step and self.in_float32 else self.method.step
        )
        if traits.cannot_diverge:
            return run
        return varying.while_loop(lambda carry: goes_on(carry[0]), self._safe_step, (run, run.best))[0]

    def glance(self, run: Run) -> Glance:
        standing, bound = run.standing, run.standing.certificate.error_bound
        counts = standing.num_steps, self.num_matvecs(run)
        return Glance(self.rule.is_over(standing), *counts, bound, run.best.values, jnp.isfinite(bound))

    def num_matvecs(self, run: Run) -> Array:
        """The products used so far, by the method and the driver."""
        method_steps = run.standing.num_steps - run.safe_steps
        return products_used(self.operator, run.state, method_steps) + run.own_matvecs

    def _method_step(self, step: Callable[..., object], run: Run) -> Run:
        traits = traits_of(self.method)
        state = step(self.operator.replace(target=self.rule.target(run.standing.certificate)), run.state)
        run, latest = self._record(
            run.replace(state=state), *trusted_backup(self.operator, self.method, state)
        )

        standing = run.standing
        stalled = self.rule.has_stalled(standing, takes_detours=traits.takes_detours)
        if traits.cannot_diverge:
            return run.replace(standing=standing.replace(stuck=stalled | ~jnp.isfinite(latest.error_bound)))
        abandoned = stalled | self.rule.has_diverged(standing, latest)
        standing = standing.replace(idle_steps=jnp.where(abandoned, 0, standing.idle_steps))
        return run.replace(standing=standing, abandoned=abandoned)

    def _safe_step(self, carry: tuple[Run, Backup]) -> tuple[Run, Backup]:
        """A step of damped value iteration, up to a constant."""
        run, last = carry
        centered = last.values - midrange(last.values)
        backup = self.operator.backup(centered + DAMPING * (last.residual - midrange(last.residual)))
        run, _ = self._record(run, backup, self.operator.cost)
        standing = run.standing.replace(stuck=self.rule.has_stalled(run.standing))
        return run.replace(standing=standing, safe_steps=run.safe_steps + 1), backup

    def _record(self, run: Run, backup: Backup, cost: int) -> tuple[Run, Certificate]:
        """Count a step, and keep its backup if it is the best. Also returns what that backup proves."""
        latest, earlier = self.rule.criterion.certify(backup), run.standing.certificate
        is_best = latest.error_bound < earlier.error_bound
        best, certificate = select(is_best, (backup, latest), (run.best, earlier))
        standing = self.rule.after_step(run.standing, certificate, latest)
        return run.replace(best=best, standing=standing, own_matvecs=run.own_matvecs + cost), latest
