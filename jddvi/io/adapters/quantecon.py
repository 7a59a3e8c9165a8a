"""A model from QuantEcon's `DiscreteDP`."""

from typing import Any

from jddvi._base.entry import transferring
from jddvi._base.labelled import check_order
from jddvi._base.types import Numbers
from jddvi.mdp import MDP
from jddvi.mdp.build.pair_lists import pair_table
from jddvi.mdp.build.parts import Options
from jddvi.mdp.build.row_sums import without_action_mask
from jddvi.mdp.build.rows import MIN_ENTRIES
from jddvi.mdp.build.tables import dense_table
from jddvi.mdp.model import assemble

_PAIR_FORM = "s_indices", "a_indices", "Q", "R"


@transferring
def from_quantecon(
    ddp: Any,
    *,
    terminal: Numbers | None = None,
    terminal_values: Numbers | None = None,
    normalize: bool = False,
) -> MDP:
    """Build the model of a `quantecon.markov.DiscreteDP`, with its `beta` as the discount.

    Actions keep their numbers. A pair that is not listed, or that pays −inf, is not allowed.

    Args:
        ddp: In product form, or as state-action pairs with a dense or sparse `Q`.
        terminal: Boolean (S,), the states in which an episode ends.
        terminal_values: What they are worth, as in `MDP`.
        normalize: Rescale rows of `Q` that do not sum to 1, instead of refusing them.

    Returns:
        The model, in which A is the highest action number plus one.

    Raises:
        TypeError: `ddp` is not a `DiscreteDP`.
        ValueError: A pair is repeated, an index is negative, or a row of `Q` is not a distribution.

    Example:
        >>> from quantecon.markov import DiscreteDP
        >>> ddp = DiscreteDP([5, 10, -1], [(0.5, 0.5), (0, 1), (0, 1)], 0.95, [0, 0, 1], [0, 1, 0])
        >>> jddvi.io.from_quantecon(ddp).rewards.tolist()
        [[5.0, 10.0], [-1.0, -inf]]
    """
    if not all(hasattr(ddp, name) for name in (*_PAIR_FORM, "beta")):
        raise TypeError(f"Expected a quantecon.markov.DiscreteDP, not {type(ddp).__name__}.")
    check_order([], terminal=terminal, terminal_values=terminal_values)
    options = Options(None, terminal, normalize)
    with without_action_mask():
        if ddp.s_indices is None:
            table = dense_table(ddp.Q, ddp.R, options, MIN_ENTRIES)
        else:
            table = pair_table(tuple(getattr(ddp, name) for name in _PAIR_FORM), None, options, _PAIR_FORM)
    # As in QuantEcon, a reward of −inf is all that bars an action.
    return assemble(table._replace(action_mask=None), ddp.beta, terminal_values)
