"""A smaller problem with the same values, for a model in which the graph has settled most states.

The sure states become one, and so do the known ones that are worth 0. Its size depends on the numbers in the
model, so this takes the host.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base.entry import quickly_compiled
from jddvi._base.numerics import take
from jddvi.bellman.rounding import accumulated
from jddvi.solvers.total.criterion import Total
from jddvi.solvers.total.enclosure import Enclosure
from jddvi.transitions import Successors
from jddvi.transitions.base import listed_width

# For the smaller problem to repay its copy of the rows:
LEAST_STATES, MOST_SHARE, MOST_WIDTH = 4096, 1 / 4, 64


class Restriction(NamedTuple):
    """The states that are `kept`, and the place among them that stands for each state."""

    kept: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, total: Total) -> "Restriction | None":
        loops, transitions = total.loops, total.quotient.transitions
        if transitions.num_states < LEAST_STATES or transitions.devices is not None:
            return None
        is_sure = np.asarray(loops.is_sure)
        is_zero = np.asarray(total.is_known) & (np.asarray(total.quotient.stop) == 0) & ~is_sure
        kept = np.flatnonzero(~is_sure & ~is_zero)
        size = 1 << (len(kept) + 1).bit_length()  # a power of 2 lets such problems share their programs
        if size > MOST_SHARE * len(is_sure) or listed_width(transitions) > MOST_WIDTH:
            return None
        if np.asarray(loops.is_mixed).any() or np.asarray(loops.is_unbounded).any():
            return None
        places = np.where(is_sure, len(kept), len(kept) + 1)
        places[kept] = np.arange(len(kept))
        # Either kind may have no state. Then the other fills its place, which nothing leads to.
        sure, zero = (np.argmax(own if own.any() else is_sure | is_zero) for own in (is_sure, is_zero))
        kept = np.concatenate([kept, [sure], np.full(size - len(kept) - 1, zero)])
        return cls(kept.astype(np.int32), places.astype(np.int32))


@quickly_compiled
def restrict(total: Total, run: Enclosure, restriction: Restriction) -> tuple[Total, Enclosure]:
    """For a run that has not begun."""
    kept, places = jax.tree.map(jnp.asarray, restriction)
    quotient = total.quotient
    transitions = total.quotient.transitions
    own = jnp.arange(len(kept), dtype=np.int32)
    over_actions = jax.vmap(transitions.successors, (None, 0))
    next_states, probs = jax.vmap(over_actions, (0, None))(
        kept, jnp.arange(quotient.num_actions, dtype=np.int32)
    )
    rows = Successors.from_rows(take(places, next_states), probs)
    rewards = transitions.map_rows(lambda _, rewards, __: rewards, quotient.stop, quotient.rewards)[:, kept]

    def of_kept(x: Array) -> Array:
        return take(x, kept) if x.shape == places.shape else x

    is_known, unused = of_kept(total.is_known), jnp.zeros(rewards.shape, bool)
    groups = jnp.where(is_known, own, take(places, of_kept(quotient.groups)))
    small = jax.tree.map(of_kept, total.on(None))
    small = small.replace(
        quotient=small.quotient.replace(
            transitions=rows,
            rewards=rewards,
            groups=groups,
            product_error=quotient.product_error + accumulated(rows.roundings(), rows.dtype),
        ),
        loops=small.loops._replace(groups=groups, is_open=rewards > -jnp.inf, is_free_move=unused),
    )
    return small, Enclosure.start(small, of_kept(run.search.values))


@quickly_compiled
def extend(total: Total, run: Enclosure, restriction: Restriction) -> Enclosure:
    """The run of the whole problem that a restricted one stands for, before any plateaus are merged."""
    bare = run.replace(groups=None, is_free_move=None)
    whole = jax.tree.map(lambda x: take(x, jnp.asarray(restriction.places)) if x.ndim else x, bare)
    return whole.replace(groups=total.loops.groups, is_free_move=total.loops.is_free_move)
