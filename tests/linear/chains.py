"""Long, slow and weakly linked chains, with their closed forms. Each is shuffled unless it says otherwise."""

import jax
import numpy as np

import jddvi
from jddvi import MDP


def shuffle(size):
    return np.random.default_rng(size).permutation(size)


def model(next_states, probs, rewards, discount=0.9, **by_state):
    """State s of the result is state `shuffle(S)[s]` of the arguments."""
    order = shuffle(len(next_states))
    probs = np.broadcast_to(probs, next_states.shape)
    by_state = {name: x[order] for name, x in by_state.items()}
    return MDP.from_successors(
        np.argsort(order)[next_states[order]], probs[order], rewards[order], discount, **by_state
    )


def in_order(values):
    """An array over the states of a `model`, as one over those of its arguments."""
    return np.asarray(values)[..., np.argsort(shuffle(np.shape(values)[-1]))]


def corridor(size, success):
    """Two actions: try to step left, or right. A failed try goes the other way."""
    state = np.arange(size)
    left, right = np.maximum(state - 1, 0), np.minimum(state + 1, size - 1)
    return np.stack([np.stack([left, right], -1), np.stack([right, left], -1)], 1), [success, 1 - success]


def birth_death(up, down, dtype=np.float64, rewards=0):
    """The chain, and its shares by detailed balance."""
    up, down, state = np.asarray(up, dtype), np.asarray(down, dtype), np.arange(len(up) + 1)
    probs = np.stack([np.r_[0, down], 0 * state, np.r_[up, 0]], -1)
    probs[:, 1] = np.maximum(1 - probs.sum(1), 0)
    next_states = np.clip(state[:, None] + np.arange(-1, 2), 0, len(up))
    logs = np.r_[0, np.log(np.float64(up) / down).cumsum()]
    shares = np.exp(logs - logs.max())
    mdp = model(next_states[:, None], probs[:, None].astype(dtype), (rewards + 0 * state).astype(dtype))
    return mdp, shares / shares.sum()


def queue(size, load, dtype=np.float64):
    """The M/M/1 queue, in which each customer costs 1 a step."""
    rates = np.full(size - 1, load / (1 + load)), np.full(size - 1, 1 / (1 + load))
    return birth_death(*rates, dtype, rewards=-np.arange(size))


def wells(size, depth, dtype):
    x = np.linspace(0, 1, size)
    up = 0.5 / (1 + np.exp(np.diff(depth * ((4 * x - 2) ** 2 - 1) ** 2 + 4 * x)))
    return birth_death(up, 0.5 - up, dtype, rewards=abs(x - 0.5) < 0.05)


def linked_blocks(size, link, dtype=np.float64, degree=6):
    """Two random graphs with symmetric flows, so that each share is proportional to its row's sum."""
    rng, half = np.random.default_rng(0), size // 2
    neighbours = [np.r_[rng.permutation(half), half + rng.permutation(half)] for _ in range(degree // 2)]
    weights = [rng.random(size) * np.repeat([1, 3], half) for _ in neighbours]
    back = [np.argsort(x) for x in neighbours]
    next_states = np.stack([*neighbours, *back, (np.arange(size) + half) % size], -1)
    flows = np.stack([*weights, *map(np.take, weights, back), np.full(size, link)], -1)
    probs = (flows / flows.sum(1, keepdims=True)).astype(dtype)
    return model(next_states[:, None], probs[:, None], np.zeros(size, dtype)), flows.sum(1) / flows.sum()


def shares_of(mdp, start=None):
    return jddvi.stationary_distribution(mdp, np.zeros(mdp.num_states, int), start)


def gain_slopes(mdp):
    return jax.grad(lambda rewards: jddvi.solve_average(mdp.replace(rewards=rewards)).gain)(mdp.rewards)[:, 0]
