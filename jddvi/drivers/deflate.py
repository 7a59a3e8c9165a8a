"""`deflate`: the deflation matrix of a policy's chain."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jddvi._base.entry import compiled, transferring
from jddvi._base.types import Numbers
from jddvi.bellman import PolicyOperator
from jddvi.bellman.builders import build_operator
from jddvi.deflation import constructions
from jddvi.deflation.eigensolver import Eigensolver
from jddvi.deflation.low_rank import LowRank
from jddvi.deflation.qr_iteration import QRIteration
from jddvi.mdp import MDP
from jddvi.mdp.episodes import zero_at
from jddvi.mdp.policies import check_policy
from jddvi.mdp.stored import pad_states, unlabelled, visible
from jddvi.mdp.validation import check_discounted, check_model


@transferring
def deflate(
    mdp: MDP,
    policy: Numbers | None = None,
    *,
    rank: int = 1,
    deflation: str = "schur",
    eigensolver: Eigensolver | None = None,
) -> LowRank:
    """Compute the deflation matrix E, which removes the `rank` largest eigenvalues from the chain P^π.

    If episodes can end, P^π is the chain up to their end, whose rows may sum to less than 1.

    Args:
        mdp: the model, with a discount below 1. E does not depend on the discount.
        policy: actions (S,) or probabilities (S, A). A model with one action needs none.
        rank: how many eigenvalues to remove, as in `DDVI`.
        deflation: "schur", "wielandt" or "hotelling", as in `DDVI`.
        eigensolver: `QRIteration()`, which is the default, or `Arnoldi()`.

    Returns:
        E in factors, as a `LowRank` over the S states. It is NaN for a traced model that is not valid.

    Raises:
        TypeError: if `eigensolver` is a class or a string, and not an instance.
        ValueError: if the discount is 1, `rank` or `deflation` is not valid, or the policy is missing or not
            valid.

    Example:
        >>> chain = jddvi.MDP.from_dense([[0.75, 0.25], [0.25, 0.75]], rewards=[0, 1], discount=0.9)
        >>> print(*(f"{x.real:.2f}" for x in jddvi.deflate(chain, rank=2).eigenvalues))
        1.00 0.50
    """
    check_model(mdp)
    check_discounted(mdp, "deflate", "Use solve or evaluate, which deflate by themselves")
    eigensolver = QRIteration() if eigensolver is None else eigensolver
    constructions.check_options(rank, deflation, eigensolver)
    if policy is None and mdp.num_actions > 1:
        raise ValueError(f"deflate needs a policy, since the model has {mdp.num_actions} actions")
    policy = None if policy is None else check_policy(mdp, policy)
    return _deflate(unlabelled(mdp), policy, eigensolver, rank=rank, kind=deflation)


@compiled
def _deflate(mdp: MDP, policy: Array | None, eigensolver: Eigensolver, *, rank: int, kind: str) -> LowRank:
    operator, _ = build_operator(mdp, policy, None)
    deflation, _ = constructions.build(
        Partial(_until_the_end, operator, mdp),
        mdp.num_states,
        mdp.dtype,
        rank=rank,
        kind=kind,
        eigensolver=eigensolver,
        stochastic=mdp.stored_terminal is None,
    )
    return deflation.replace(block=jnp.where(operator.is_valid, deflation.block, jnp.nan))


def _until_the_end(operator: PolicyOperator, mdp: MDP, x: Array) -> Array:
    """P^π x, with terminal states worth 0."""
    terminal = mdp.stored_terminal
    return visible(mdp, zero_at(terminal, operator.matvec(zero_at(terminal, pad_states(mdp, x)))))
