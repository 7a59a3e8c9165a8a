"""`sample`: independent transitions of a policy, from states drawn uniformly."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jddvi._base import checks
from jddvi._base.entry import compiled, transferring
from jddvi._base.types import Numbers
from jddvi.bellman.builders import control_operator, policy_operator
from jddvi.learning.transitions import Transitions
from jddvi.mdp import MDP
from jddvi.mdp.discounts import discount_of, largest_discount, terminal_payment, with_one_discount
from jddvi.mdp.policies import check_policy, storage_policy
from jddvi.mdp.stored import row_rewards
from jddvi.mdp.validation import check_model

# A draw reads a whole row, so draws are made in batches that read about this many probabilities.
BATCH_ENTRIES = 2**20


@transferring
def sample(key: Array, mdp: MDP, policy: Numbers, num_samples: int) -> Transitions:
    """Draw independent transitions: a state uniformly, an action from the policy, and a next state.

    The reward is the model's r(s, a) for the action drawn. A transition from or into a terminal state is
    `terminated`, and its reward includes that state's terminal value, discounted if it is the next state.
    Where an episode ends in none of the model's states, `next_states` repeats the state. With the same key,
    a longer sample begins with the shorter one. For consecutive steps, use `simulate`.

    If the discounts vary, a transition is also `terminated` with the probability 1 − γ(s, a)/γ, where γ is
    `mdp.discount`, the largest. A learner with that one discount then estimates the model's values.

    Args:
        key: a JAX random key.
        mdp: the model.
        policy: integer actions (S,), or probabilities (S, A).
        num_samples: N. It is static under `jit`.

    Returns:
        `Transitions` of arrays (N,). A traced model or policy that is not valid gives NaN rewards.

    Raises:
        ValueError: if `num_samples` is negative or not an integer, or the policy is not valid, as in
            `evaluate`.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> drawn = jddvi.sample(jax.random.key(0), mdp, [1, 0], num_samples=100)
        >>> print(drawn.states.shape, (drawn.next_states == 1).all())
        (100,) True
    """
    checks.check_key(key)
    check_model(mdp)
    if policy is None:
        raise ValueError("sample needs a policy, such as solve(mdp).policy")
    policy = check_policy(mdp, policy)
    num_samples = checks.check_count(num_samples, "num_samples", minimum=0)
    transitions, valid = _sample(key, mdp, policy, num_samples=num_samples)
    checks.refuse(~valid, lambda: "the policy takes an action that is not allowed, or the model is not valid")
    return transitions


@compiled
def _sample(key: Array, mdp: MDP, policy: Array, *, num_samples: int) -> tuple[Transitions, Array]:
    control = control_operator(mdp)
    policy, policy_is_valid = storage_policy(mdp, policy)
    valid = policy_operator(control, policy, policy_is_valid).is_valid
    storage, rewards, terminal = mdp.transitions, row_rewards(mdp), mdp.stored_terminal
    if discounts_vary := mdp.stored_discounts is not None:
        valid &= control_operator(with_one_discount(mdp)).is_valid & (largest_discount(mdp) <= mdp.discount)

    def draw(index: Array) -> Transitions:
        state_key, action_key, next_key = jax.random.split(jax.random.fold_in(key, index), 3)
        state = jax.random.randint(state_key, (), 0, mdp.num_states, jnp.int32)
        if policy.ndim == 1:
            action = policy[state]
        else:
            action = jax.random.choice(action_key, mdp.num_actions, p=policy[:, state]).astype(jnp.int32)
        next_state = storage.draw(next_key, state, action).astype(jnp.int32)
        reward = storage.reward(state, action) if rewards is None else rewards[action, state]

        terminated, discount = jnp.array(False), discount_of(mdp, state, action)
        if terminal is not None:
            was_over = terminal[state]
            terminated, reward = was_over | terminal[next_state], jnp.where(was_over, 0, reward)
            # Nothing follows, so the reward carries what would. A terminal state's discount may be anything.
            discount = jnp.where(was_over, 1, discount)
            reward += terminal_payment(mdp, discount, next_state)
            next_state = jnp.where(was_over | (next_state >= mdp.num_states), state, next_state)
        if discounts_vary:  # so that a learner with the largest discount finds the model's values
            chance = jax.random.uniform(jax.random.fold_in(next_key, 2**31), dtype=mdp.dtype)
            terminated |= chance * mdp.discount >= discount
        return Transitions(state, jnp.where(valid, reward, jnp.nan), next_state, terminated)

    largest_batch = max(1, BATCH_ENTRIES // (storage.row_width + mdp.num_actions))
    num_batches = max(1, -(-num_samples // largest_batch))
    batch_size = -(-num_samples // num_batches)
    indices = jnp.arange(num_batches * batch_size, dtype=jnp.uint32).reshape(num_batches, batch_size)
    batches = lax.map(jax.vmap(draw), indices)
    return jax.tree.map(lambda field: field.ravel()[:num_samples], batches), valid
