"""`simulate`: one path of a policy through a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jddvi._base import checks, varying
from jddvi._base.entry import compiled, transferring
from jddvi._base.numerics import is_concrete
from jddvi._base.pytree import PyTree
from jddvi._base.types import Numbers
from jddvi.bellman.builders import undiscounted_operator
from jddvi.mdp import MDP
from jddvi.mdp.discounts import discount_of, terminal_payment
from jddvi.mdp.policies import storage_policy
from jddvi.mdp.schedules import Schedule
from jddvi.mdp.stored import row_rewards, unlabelled
from jddvi.mdp.validation import check_model
from jddvi.solvers.finite_horizon.period import takes_allowed_actions


class Trajectory(PyTree):
    """A path of T steps, from `simulate`. Every state and action is in range, and so is safe to index with.

    Attributes:
        states: (T + 1,). After the end of an episode, the last state repeats.
        actions: (T,). After the end, they are the policy's actions in the last state, and have no effect.
        rewards: (T,), the expected reward r(s, a) of each step, and 0 after the end. The step into a terminal
            state also pays that state's discounted terminal value.
        done: Boolean (T + 1,), whether the episode has ended by then. Step t counts if `done[t]` is False.
    """

    states: Array
    actions: Array
    rewards: Array
    done: Array


@transferring
def simulate(key: Array, mdp: MDP, policy: Numbers, initial_state: ArrayLike, num_steps: int) -> Trajectory:
    """Draw one path: each action from the policy, and each next state from the model.

    The discount never ends an episode. The mean of `Σ_t γ^t rewards[t]` is the policy's value over T periods,
    so a path that starts in a terminal state gets its terminal value as the first reward. With the same key,
    a longer path begins with the shorter one. Use `vmap` for many paths.

    Args:
        key: a JAX random key.
        mdp: the model.
        policy: integer actions (S,), or floating-point probabilities (S, A); or either with a first axis of
            T or more periods, such as the `policy` of a `Plan`.
        initial_state: an integer from 0 to S − 1.
        num_steps: T, 0 or more. It is static under `jit`.

    Returns:
        A `Trajectory`. Traced input that is not valid gives NaN rewards, and is `done` from the start.

    Raises:
        ValueError: if `initial_state` is not one of the states, `num_steps` is negative or not an integer, or
            the policy is not valid, as in `evaluate`.

    Example:
        >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
        >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
        >>> path = jddvi.simulate(jax.random.key(0), mdp, [1, 0], initial_state=0, num_steps=3)
        >>> print(path.states, path.actions, path.rewards)
        [0 1 1 1] [1 0 0] [0. 1. 1.]
    """
    checks.check_key(key)
    check_model(mdp)
    if policy is None:
        raise ValueError("simulate needs a policy, such as solve(mdp).policy")
    num_steps = checks.check_count(num_steps, "num_steps", minimum=0)
    schedule = Schedule.checked(mdp, policy, num_steps, may_be_longer=True)
    start = _check_state(mdp, initial_state)
    path, valid = _simulate(key, unlabelled(mdp), schedule, start, num_steps=num_steps)
    if is_concrete(valid) and not valid:
        schedule.explain(mdp, policy)
        raise ValueError("the policy takes an action that is not allowed, or the model is not valid")
    return path


@compiled
def _simulate(
    key: Array, mdp: MDP, schedule: Schedule, start: Array, *, num_steps: int
) -> tuple[Trajectory, Array]:
    storage, terminal, periods = mdp.transitions, mdp.stored_terminal, jnp.arange(num_steps, dtype=jnp.int32)
    valid = _is_valid(*lax.stop_gradient((mdp, schedule)))
    first = jnp.clip(start, 0, mdp.num_states - 1)

    def ends_in(state: Array) -> Array:
        return jnp.array(False) if terminal is None else terminal[state]

    def step(carry: tuple[Array, Array], drawn: tuple[Array, Array]) -> tuple[tuple[Array, Array], Any]:
        (state, done), (t, keys) = carry, drawn
        choice = schedule.table[(t, state) if schedule.varies else state]
        if choice.ndim:
            choice = jax.random.choice(keys[0], mdp.num_actions, p=choice)
        action = jnp.clip(choice, 0, mdp.num_actions - 1).astype(jnp.int32)
        reached = storage.draw(keys[1], state, action).astype(jnp.int32)
        after = jnp.where(done | (reached >= mdp.num_states), state, reached), done | ends_in(reached)
        return after, (*after, action, reached)

    keys = jax.vmap(lambda t: jax.random.split(jax.random.fold_in(key, t)))(periods)
    is_sound = valid & (first == start)
    begin = first, ends_in(first) | ~is_sound
    if num_steps == 0:  # a policy without periods cannot be indexed
        return Trajectory(first[None], periods, jnp.zeros(0, mdp.dtype), begin[1][None]), valid
    *after, actions, reached = varying.scan(step, begin, (periods, keys))[1]
    states, done = (jnp.concatenate([x[None], rest]) for x, rest in zip(begin, after, strict=True))
    rewards = _rewards(mdp, states[:-1], actions, reached, done[:-1])
    return Trajectory(states, actions, jnp.where(is_sound, rewards, jnp.nan), done), valid


def _rewards(mdp: MDP, states: Array, actions: Array, reached: Array, done: Array) -> Array:
    table, worth = row_rewards(mdp), mdp.stored_terminal_values
    rewards = jax.vmap(mdp.transitions.reward)(states, actions) if table is None else table[actions, states]
    discounts = jnp.where(done, 0, discount_of(mdp, states, actions))  # a terminal state's may be anything
    rewards = jnp.where(done, 0, rewards + terminal_payment(mdp, discounts, reached))
    return rewards if worth is None else rewards.at[0].add(worth[states[0]])


def _is_valid(mdp: MDP, schedule: Schedule) -> Array:
    control = undiscounted_operator(mdp)

    def is_valid(policy: Array) -> Array:
        policy, is_policy = storage_policy(mdp, policy)
        return is_policy & takes_allowed_actions(control, policy)

    table = schedule.table
    return control.is_valid & (lax.map(is_valid, table).all() if schedule.varies else is_valid(table))


def _check_state(mdp: MDP, state: ArrayLike) -> Any:
    state = checks.as_array(state, "initial_state")
    if state.ndim or not jnp.issubdtype(state.dtype, jnp.integer):
        raise ValueError(
            f"initial_state must be one integer, not {state.dtype} of shape {state.shape}: "
            "use vmap for several paths"
        )
    is_outside = (state < 0) | (state > min(mdp.num_states - 1, np.iinfo(state.dtype).max))
    checks.refuse(
        is_outside, lambda: f"initial_state is {state}, but the states are 0 to {mdp.num_states - 1}"
    )
    return checks.namespace(state).where(is_outside, -1, state.astype(np.int32))
