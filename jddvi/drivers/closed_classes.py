"""`closed_classes`: the sets of states that a policy never leaves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jddvi._base.callbacks import on_host
from jddvi._base.entry import compiled, transferring
from jddvi._base.numerics import is_concrete
from jddvi._base.pytree import stop_gradient
from jddvi._base.types import Numbers
from jddvi.bellman.builders import chain_without_discount
from jddvi.graph.classes import number_classes
from jddvi.mdp import MDP
from jddvi.mdp.policies import check_policy, storage_policy
from jddvi.mdp.stored import visible
from jddvi.mdp.structure import for_solving
from jddvi.mdp.validation import check_model

NOT_VALID = -2  # integers have no NaN


@transferring
def closed_classes(mdp: MDP, policy: Numbers) -> Array:
    """Find the closed classes of a policy's chain, and its transient states.

    A closed class is a set of states that all lead to each other, and to no other. Only whether a probability
    is positive matters, so the result is exact, and the time is linear in the stored transitions. The model's
    discount is not used. A terminal state is a class of its own. A state is transient if the episode can end
    from there in none of the model's states.

    The search runs in SciPy. Under `jit` and `vmap` it is a callback, which `jax.export` refuses.

    Args:
        mdp: the model.
        policy: integer actions (S,), or probabilities (S, A).

    Returns:
        Integers (S,): −1 for a transient state, and otherwise the number of its class. The classes count from
            0 in the order of their lowest states. Traced input that is not valid gives −2 in every state.

    Raises:
        ValueError: if the policy is not valid, as in `evaluate`, or the model is split across processes.

    Example:
        >>> moves = [[0.5, 0.25, 0, 0.25], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
        >>> chain = jddvi.MDP.from_dense(moves, rewards=np.zeros(4), discount=1)
        >>> print(jddvi.closed_classes(chain, [0, 0, 0, 0]))
        [-1  0  0  1]
    """
    check_model(mdp)
    if policy is None:
        raise ValueError("closed_classes needs a policy, such as solve(mdp).policy")
    if (mesh := mdp.transitions.devices) is not None and mesh.is_multi_process:
        raise ValueError("closed_classes needs the whole graph of the model: call it in one process")
    given = for_solving(mdp), check_policy(mdp, policy)
    classes, valid = _classes(*given)
    if is_concrete(given, valid) and not valid:
        raise ValueError("the policy takes an action that is not allowed, or the model is not valid")
    return classes


@compiled
def _classes(mdp: MDP, policy: Array) -> tuple[Array, Array]:
    mdp, policy = stop_gradient((mdp, policy))
    valid, support = chain_without_discount(mdp, policy).is_valid, storage_policy(mdp, policy)[0]
    if support.ndim == 2:  # the chance of an action times that of a successor may underflow
        support = (support > 0).astype(mdp.dtype)
    size = mdp.transitions.num_states
    links = mdp.transitions.follow(support).links(jnp.arange(size, dtype=jnp.int32), size)
    terminal = jnp.zeros(size, bool) if mdp.stored_terminal is None else mdp.stored_terminal
    shape: Any = jax.ShapeDtypeStruct((size,), np.int32)
    classes: Any = on_host(number_classes, shape, links, terminal)
    # Hidden states are terminal and come last, so cutting them off leaves no gap in the numbers.
    return jnp.where(valid, visible(mdp, classes), NOT_VALID), valid
