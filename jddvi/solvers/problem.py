"""The arguments that the drivers share, checked and in the form that compiles once."""

import dataclasses
from typing import cast

from jax import Array
from jax.typing import ArrayLike

from jddvi._base.pytree import PyTree, static
from jddvi._base.types import Numbers
from jddvi.deflation.precision import corrects_in_float32
from jddvi.linear.base import LinearSolver
from jddvi.linear.choice import direct_solver, linear_solver, ordered_rows
from jddvi.linear.iteration import Iteration
from jddvi.linear.ordered import OrderedRows
from jddvi.mdp import MDP
from jddvi.mdp.discounts import with_one_discount
from jddvi.mdp.measured import with_row_sums
from jddvi.mdp.policies import check_policy, is_stochastic
from jddvi.mdp.stored import unlabelled
from jddvi.mdp.structure import for_solving
from jddvi.mdp.validation import check_model, check_state_values, check_temperature
from jddvi.methods import AdaptiveDDVI, PolicyIteration
from jddvi.methods.base import Method
from jddvi.methods.exact_evaluation import ExactEvaluation
from jddvi.methods.stepping import check_steps, traits_of
from jddvi.uncertainty.ball import L1Ball, check_uncertainty, keeps_own_rows


class Problem(PyTree):
    """What to solve, by which method, and from where."""

    mdp: MDP
    policy: Array | None
    temperature: Array | None = None
    method: Method = dataclasses.field(default_factory=PolicyIteration)
    initial_values: Array | None = None
    uncertainty: L1Ball | None = None
    in_float32: bool | None = static(default=False)  # see `Loop`
    linear: LinearSolver = dataclasses.field(default_factory=Iteration)  # of a policy's chain
    long_run: LinearSolver = dataclasses.field(default_factory=Iteration)  # for the derivatives of a gain
    ordered_rows: OrderedRows | None = None  # if one sweep, or a few, may find the total reward

    @property
    def compiles_quickly(self) -> bool:
        """As its storage form does. This spares each call a search of the tree."""
        return self.mdp.transitions.compiles_quickly

    @classmethod
    def checked(
        cls,
        mdp: MDP,
        policy: Numbers | None,
        temperature: ArrayLike | None,
        method: Method | None,
        initial_values: Numbers | None,
        uncertainty: L1Ball | None = None,
        *,
        keeps_method: bool = False,
    ) -> "Problem":
        """Unless it `keeps_method`, the default evaluates by elimination where that is faster."""
        check_model(mdp)
        if policy is not None:
            policy = check_policy(mdp, policy)
        if initial_values is not None:
            initial_values = check_state_values(mdp, initial_values, "initial_values")
        uncertainty = check_uncertainty(mdp, uncertainty)
        may_eliminate = method is None and uncertainty is None and not keeps_method
        if method is None:
            method = AdaptiveDDVI() if policy is not None and uncertainty is None else PolicyIteration()
        check_steps(method, "method", "VI")
        temperature = check_temperature(mdp, temperature)
        solved = with_one_discount(unlabelled(mdp) if keeps_own_rows(mdp, uncertainty) else for_solving(mdp))
        problem = cls(solved, policy, temperature, method, initial_values, uncertainty)
        mixes = temperature is not None or is_stochastic(policy)
        if mdp.is_undiscounted:
            rows = ordered_rows(mdp) if policy is None and traits_of(method).cannot_diverge else None
            linear = linear_solver(
                mdp, solved.transitions, mixes=mixes, searches=True, improves=policy is None
            )
            return problem.replace(linear=linear, ordered_rows=rows)
        if may_eliminate and (direct := direct_solver(mdp, solved.transitions, mixes=mixes)):
            return problem.replace(
                linear=direct, method=PolicyIteration(cast(Method, ExactEvaluation(direct)))
            )
        return problem.replace(
            mdp=with_row_sums(solved), in_float32=corrects_in_float32(solved.transitions, solved.discount)
        )
