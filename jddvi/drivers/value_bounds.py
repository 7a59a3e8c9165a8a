"""`value_bounds`: a proven interval for the value of each state."""

from jax import Array

from jddvi._base.entry import transferring
from jddvi._base.types import Numbers
from jddvi.mdp import MDP
from jddvi.mdp.validation import check_state_values
from jddvi.solvers.discounted.solve import bound_discounted
from jddvi.solvers.limits import check_limits
from jddvi.solvers.problem import Problem
from jddvi.solvers.total.solve import bound_total


@transferring
def value_bounds(mdp: MDP, values: Numbers, policy: Numbers | None = None) -> tuple[Array, Array]:
    """Prove a lower and an upper bound on the true value of each state, rounding included.

    Each interval is tight relative to its own state's scale, whereas `error_bound` follows the largest value.
    At a discount of 1, the widths follow the largest value and the length of the episodes instead, and a
    bound that cannot be proven is infinite. The bounds have no derivatives.

    Args:
        mdp: the model.
        values: an estimate (S,) from any source. It is improved first, so a poor one costs only time.
        policy: actions (S,) or probabilities (S, A) whose values to bound. By default, the optimal values.

    Returns:
        The lower bounds (S,). They are −inf in a state that cannot avoid a dead end, and NaN for a traced
            model that is not valid.
        The upper bounds (S,), which are −inf and NaN in the same cases.

    Raises:
        ValueError: if `values` is not valid, as in `q_values`, or the policy is not, as in `evaluate`.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> low, high = jddvi.value_bounds(mdp, [0, 0])
        >>> print(f"{low[0]:.2f} to {high[0]:.2f}")
        9.00 to 9.00
    """
    problem = Problem.checked(mdp, policy, None, None, None)
    problem = problem.replace(initial_values=check_state_values(mdp, values, "values"))
    bound = bound_total if mdp.is_undiscounted else bound_discounted
    return bound(problem, check_limits(None, None, mdp))
