"""Which models hold negated costs, so that `save` can record it and `load` never negates them twice.

The note is on a model's array of rewards, which cannot change. It follows that array into the copies
that `replace` makes, and does not make a model of costs another kind of pytree than one of rewards.
"""

import weakref

from jax import Array

from jddvi.mdp import MDP
from jddvi.mdp.stored import reward_array

_negated: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()


def note_costs(mdp: MDP) -> None:
    if (rewards := reward_array(mdp)) is not None:
        _negated[id(rewards)] = rewards


def holds_costs(mdp: MDP) -> bool:
    return id(reward_array(mdp)) in _negated
