"""Independent answers, by dense linear algebra in NumPy."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

NEWTON_STEPS = 25


def stored(mdp):
    """The model as stored, with exactly normalised rows, in extended precision."""
    transitions = np.asarray(mdp.to_dense(), np.longdouble)
    sums = transitions.sum(-1, keepdims=True)
    rewards, discount = np.asarray(mdp.rewards, np.longdouble), np.longdouble(np.asarray(mdp.discount))
    return transitions / np.where(sums > 0, sums, 1), rewards, discount


def chain(transitions, rewards, policy):
    """P^π and r^π, for actions (S,) or probabilities (S, A)."""
    policy = np.asarray(policy)
    weights = np.eye(rewards.shape[1])[policy] if policy.ndim == 1 else policy.astype(transitions.dtype)
    weights = weights / weights.sum(1, keepdims=True)
    return np.einsum("sa,sat->st", weights, transitions), (weights * np.where(weights > 0, rewards, 0)).sum(1)


def closed_classes(matrix):
    """By the transitive closure. A row that sums to less than 1 leaks."""
    reaches = (matrix > 0) | np.eye(len(matrix), dtype=bool)
    for middle in range(len(matrix)):
        reaches |= reaches[:, middle, None] & reaches[middle]
    is_recurrent = (reaches <= reaches.T).all(1) & ~(reaches @ (matrix.sum(1) < 1 - 1e-6))
    lowest = reaches.argmax(1)
    return np.where(is_recurrent, np.searchsorted(np.unique(lowest[is_recurrent]), lowest), -1)


def linear_solve(matrix, rewards, discount):
    """(I − γP)⁻¹ r, refined in extended precision so that it can judge float64 bounds."""
    system = np.eye(len(matrix), dtype=np.longdouble) - discount * matrix
    values = np.zeros(len(matrix), np.longdouble)
    for _ in range(3):
        values += np.linalg.solve(system.astype(float), (rewards - system @ values).astype(float))
    return values


def policy_values(mdp, policy):
    transitions, rewards, discount = stored(mdp)
    return linear_solve(*chain(transitions, rewards, policy), discount)


def optimal_values(mdp):
    """By exact policy iteration."""
    transitions, rewards, discount = stored(mdp)
    policy, states = rewards.argmax(1), np.arange(len(rewards))
    while True:
        values = linear_solve(*chain(transitions, rewards, policy), discount)
        q = rewards + discount * transitions @ values
        improves = q.max(1) > q[states, policy] + 1e-17 * np.abs(values).max()
        if not improves.any():
            return values
        policy = np.where(improves, q.argmax(1), policy)


def soft_values(mdp, temperature):
    """By Newton's method. The model has no terminal states."""
    transitions, rewards, discount = stored(mdp)
    values = np.zeros(len(rewards), np.longdouble)
    for _ in range(60):
        q = (rewards + discount * transitions @ values) / temperature
        matrix, _ = chain(transitions, rewards, softmax(q, axis=1))
        values = values + linear_solve(matrix, temperature * logsumexp(q, axis=1) - values, discount)
    return values


def error(values, truth):
    return float(np.abs(np.asarray(values, np.longdouble) - truth).max())


class Truth(NamedTuple):
    """The solution of a problem, accurate in each state."""

    values: np.ndarray
    q: np.ndarray
    scale: np.ndarray  # the value of |r| under the same policy
    piled: np.ndarray  # the value of `scale`, by which rounding adds up
    dtype: np.dtype

    @property
    def allowed(self):
        """The error that each state may have when no tolerance is given."""
        info, relative = np.finfo(self.dtype), 1e-5 if self.dtype == np.float32 else 1e-10
        return np.maximum(relative * self.scale, 10 * info.eps * self.piled) + 1e6 * info.tiny

    def errors(self, values):
        values = np.asarray(values, np.longdouble)
        with np.errstate(invalid="ignore"):
            return np.where(values == self.values, 0, np.abs(values - self.values))


def solve_by_state(matrix, rewards, discount):
    """(I − γP)⁻¹ r for rewards (S, K), by an elimination that never subtracts within the matrix.

    So each entry is accurate relative to that of (I − γP)⁻¹ |r|, however small it is beside the others.
    """
    size = len(matrix)
    table = np.column_stack([discount * matrix, np.full(size, 1 - discount), rewards])
    for k in range(size):
        table[k, k + 1 :] /= table[k, k + 1 : size + 1].sum()
        rows = k + 1 + np.flatnonzero(table[k + 1 :, k])
        table[rows, k + 1 :] += table[rows, k, None] * table[k, k + 1 :]
    values = table[:, size + 1 :]
    for k in reversed(range(size)):
        values[k] += table[k, k + 1 : size] @ values[k + 1 :]
    return values


def truth(mdp, policy=None, temperature=0):
    """By policy iteration in extended precision, with terminal values and dead ends."""
    transitions, rewards, discount = stored(mdp)
    actions = np.eye(mdp.num_actions, dtype=np.longdouble)
    terminal = np.zeros(mdp.num_states, bool) if mdp.terminal is None else np.asarray(mdp.terminal)
    worth = np.asarray(np.zeros(mdp.num_states) if mdp.terminal_values is None else mdp.terminal_values)
    weights = None if policy is None else np.asarray(policy)
    if weights is not None:
        weights = (
            actions[weights] if weights.ndim == 1 else weights / weights.sum(1, np.longdouble, None, True)
        )

    doomed, earlier = worth == -np.inf, None
    while not np.array_equal(doomed, earlier):
        risky, earlier = transitions[..., doomed].any(-1), doomed
        trapped = (risky | (rewards == -np.inf)).all(1) if weights is None else (risky & (weights > 0)).any(1)
        doomed = doomed | trapped
    upkeep = (1 - discount) * np.where(doomed, 0, worth)[:, None]
    rewards = np.where((terminal | doomed)[:, None], upkeep, np.where(risky, -np.inf, rewards))
    temperatures = np.where(terminal | doomed, 0, np.longdouble(temperature))

    weights = actions[rewards.argmax(1)] if weights is None else weights
    for step in itertools.count():
        matrix, paid = (
            np.einsum("sa,sat->st", weights, transitions),
            weights * np.where(weights > 0, rewards, 0),
        )
        entropy = temperatures * entropies(weights)
        sources = np.column_stack([paid.sum(1) + entropy, np.abs(paid).sum(1) + entropy])
        values, scale = solve_by_state(matrix, sources, discount).T
        q = rewards + discount * transitions @ values
        improves = q.max(1) > q[np.arange(len(q)), weights.argmax(1)] + 1e-18 * scale
        if policy is not None or (step == NEWTON_STEPS if temperature else not improves.any()):
            break
        greedy = np.where(improves[:, None], actions[q.argmax(1)], weights)
        weights = softmax((q - q.max(1, keepdims=True)) / temperature, axis=1) if temperature else greedy
    piled = solve_by_state(matrix, scale, discount)[:, 0]
    return Truth(
        np.where(doomed, -np.inf, values), np.where(doomed[:, None], -np.inf, q), scale, piled, mdp.dtype
    )


def entropies(weights):
    """Of each row, with the largest weight's term taken from the others, where it is not rounded away."""
    ordered = np.sort(weights, axis=1)
    others = ordered[:, :-1]
    return -(others * np.log(np.where(others > 0, others, 1))).sum(1) - ordered[:, -1] * np.log1p(
        -others.sum(1)
    )
