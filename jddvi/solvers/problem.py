"""The arguments that the drivers share, checked and in the form that compiles once."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jddvi._base.pytree import PyTree, static
from jddvi.deflation.precision import rough_corrections
from jddvi.mdp import MDP
from jddvi.mdp.discounts import with_one_discount
from jddvi.mdp.episodes import pad_states
from jddvi.mdp.model import for_solving
from jddvi.mdp.policies import check_policy
from jddvi.mdp.validation import check_discounted, check_model, check_state_values, check_temperature
from jddvi.methods import AdaptiveDDVI, PolicyIteration
from jddvi.methods.base import Method
from jddvi.methods.stepping import check_steps
from jddvi.solvers.discounted.certificate import Criterion
from jddvi.solvers.discounted.criterion import Discounted
from jddvi.solvers.discounted.loop import Loop
from jddvi.solvers.discounted.stopping import StoppingRule
from jddvi.solvers.limits import Limits


class Problem(PyTree):
    """What to solve, by which method, and from where."""

    mdp: MDP
    policy: Array | None
    temperature: Array | None
    method: Method
    initial_values: Array | None
    rough: bool | None = static()  # see `Loop`

    @classmethod
    def checked(
        cls, mdp: MDP, policy: Any, temperature: Any, method: Method | None, initial_values: Any
    ) -> "Problem":
        check_model(mdp)
        if policy is not None:
            policy = check_policy(mdp, policy)
        if initial_values is not None:
            initial_values = check_state_values(mdp, initial_values, "initial_values")
        if method is None:
            method = PolicyIteration() if policy is None else AdaptiveDDVI()
        check_steps(method, "method", "VI")
        temperature = check_temperature(mdp, temperature, policy)
        mdp = with_one_discount(for_solving(mdp))
        rough = rough_corrections(mdp.transitions, mdp.discount)
        return cls(mdp, policy, temperature, method, initial_values, rough)

    @property
    def compiles_quickly(self) -> bool:
        return self.mdp.transitions.compiles_quickly

    def criterion(self) -> Criterion:
        check_discounted(self.mdp, "the discounted criterion", "Use solve or evaluate for the total reward")
        return Discounted.prepare(self.mdp, self.policy, self.temperature)

    def loop(self, criterion: Criterion, limits: Limits) -> Loop:
        return Loop(StoppingRule(criterion, limits), self.method, self.rough)

    def start_values(self, criterion: Criterion) -> Array | None:
        """Where a solve starts, over all states. None stands for zeros.

        Traced initial values that are not finite give way to the default.
        """
        ends = criterion.ends
        if self.initial_values is None:
            return ends.values
        values = pad_states(self.mdp, self.initial_values)
        if ends.doomed is not None:  # the values of a policy may be −inf where the optimal ones are not
            values = jnp.where(values == -jnp.inf, 0, values)
        return ends.pin(jnp.where(jnp.isfinite(ends.pin(values)).all(), values, 0))
