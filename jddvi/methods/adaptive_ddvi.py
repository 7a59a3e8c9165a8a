"""DDVI that finds its directions as it goes: the default for evaluation."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jddvi._base.checks import check_count
from jddvi._base.numerics import divide, midrange, span
from jddvi._base.pytree import PyTree, static
from jddvi.bellman import Backup, Operator, PolicyOperator
from jddvi.deflation.adaptive import RANK, SWEEPS, Basis, Sweeps, System, project, reduce_residual
from jddvi.methods.base import State, Traits, require_policy


class AdaptiveState(State):
    basis: Basis


class AdaptiveDDVI(PyTree):
    """The default method of `evaluate`: it deflates the constant vector and the slow directions it finds.

    With d = TV − V, a step sums `z = Σ_{j<m} (γP)^j d`, adds z to the directions Z, and takes

        V ← T(V + Zw),  w = argmin ‖d − (I − γP) Z w‖₂ up to a constant,

    or V ← T(V + z) if that leaves the smaller span of the residual. So it needs no eigensolver, and a step
    is never worse than m + 1 steps of rank-1 DDVI. It only evaluates policies; for control, it is the default
    evaluator of `PolicyIteration`.

    Attributes:
        rank: the number of directions kept.
        sweeps: m, the matrix-vector products that make one direction.

    Raises:
        ValueError: if `rank` or `sweeps` is not a positive integer.
    """

    rank: int = static(default=RANK)
    sweeps: int = static(default=SWEEPS)

    def __post_init__(self) -> None:
        check_count(self.rank, "rank")
        check_count(self.sweeps, "sweeps")

    @property
    def _traits(self) -> Traits:
        return Traits(
            takes_detours=True,
            cannot_diverge=True,
            scratch=("basis",),
            resume=self.resume,
            correction=self.correction,
            undiscounted=functools.partial(reduce_residual, rank=self.rank, sweeps=self.sweeps),
        )

    def init(self, operator: Operator, values: Array) -> AdaptiveState:
        return self.resume(operator, operator.backup(values), jnp.int32(1))

    def resume(self, operator: Operator, backup: Backup, num_matvecs: Array) -> AdaptiveState:
        """The first state, from a backup that is already at hand."""
        require_policy(operator, "AdaptiveDDVI()")
        return AdaptiveState(backup.values, backup, num_matvecs, Basis.empty(self.rank, backup.values))

    @jax.jit  # or its loop would compile anew at every call outside `jit`
    def step(self, operator: PolicyOperator, state: AdaptiveState) -> AdaptiveState:
        system = System(operator.transitions, operator.discount, up_to_constant=True)
        residual = state.backup.residual
        scale = lax.stop_gradient(span(residual))  # at unit size, no square overflows or underflows
        start = divide(residual - midrange(residual), scale)
        step, rest, _, basis = project(
            system, start, Sweeps.of(system, start, start, self.sweeps), state.basis
        )
        backup, values = corrected(operator, state.backup, scale * (step + rest))
        return AdaptiveState(values, backup, state.num_matvecs + self.sweeps + 1, basis)

    def correction(
        self, operator: PolicyOperator, target: Array, budget: Array, in_float32: bool
    ) -> tuple[Array, Array]:
        """The fixed point up to a constant, with a residual of span `target` or after `budget` products."""
        assert operator.rewards is not None
        system = System(operator.transitions, operator.discount, up_to_constant=True, in_float32=in_float32)
        return reduce_residual(
            system, operator.rewards, target, budget, rank=self.rank, sweeps=self.sweeps, suits_form=True
        )


def corrected(operator: Operator, backup: Backup, correction: Array) -> tuple[Backup, Array]:
    """The backup of V + correction, and those values with the constant that rank-1 deflation gives them.

    The iterate itself stays centred, so that it is rounded in proportion to its spread.
    """
    center = midrange(backup.values)
    values = (backup.values - center) + (correction - midrange(correction))
    if backup.policy is None and backup.trial_policy is not None:
        # The correction leaves the constant in the residual, and centring the values moves it.
        backup = operator.trial_backup(values, midrange(backup.residual) + (1 - operator.discount) * center)
    else:
        backup = operator.backup(values)
    return backup, values + midrange(backup.residual) / (1 - operator.discount)
