"""The sums of a table's rows, which every bound needs. A table with long rows keeps them between solves."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jddvi._base.entry import quickly_compiled
from jddvi._base.numerics import is_immutable
from jddvi.mdp.stored import Model
from jddvi.transitions import Storage
from jddvi.transitions.base import stored_numbers

# With fewer stored numbers, in all or for each pair, reading the sums saves little over taking them.
MIN_NUMBERS, MIN_NUMBERS_PER_PAIR = 2**18, 32


def with_row_sums(mdp: Model) -> Model:
    """The model with its `row_sums`, if those save a pass over its table."""
    table = mdp.transitions
    if "_row_sums" not in vars(table):
        if mdp.stored_rewards is None or not _is_long_and_fixed(table):
            return mdp
        with jax.core.eval_context():
            vars(table)["_row_sums"] = _measure(table)  # a copy that JAX rebuilds from leaves has none
    return dataclasses.replace(mdp, row_sums=vars(table)["_row_sums"])


def _is_long_and_fixed(table: Storage) -> bool:
    least = max(MIN_NUMBERS, MIN_NUMBERS_PER_PAIR * table.num_states * table.num_actions)
    is_plain = table.is_tabulated and table.devices is None
    return is_plain and stored_numbers(table) >= least and is_immutable(table)


@quickly_compiled
def _measure(table: Storage) -> tuple[Array, Array]:
    """The sums (A, S), of which some are NaN if a probability is negative, and the roundings of a product."""
    return table.map_sums(lambda sums, *_: sums, None), jnp.asarray(table.roundings(), jnp.int32)
