"""Totals and averages in exact arithmetic, by trying every policy; and small models that are hard."""

import itertools
from fractions import Fraction

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from tests import catalog

S, A, B = 6, 2, 2
STATES = np.arange(S)
_OPTIMA = {}  # each linear solver is tested on the same models


def draw_rows(rng):
    kind = rng.choice(["random", "periodic", "two classes", "sure", "rare", "one way"])
    states, next_states = STATES[:, None, None], rng.integers(0, S, (S, A, B))
    first = rng.uniform(0.05, 0.95, (S, A))
    if kind == "periodic":
        period = rng.choice([2, 3, S])
        next_states = next_states // period * period + (states + 1) % period
    if kind == "two classes":
        next_states = np.where(states < 4, states // 2 * 2 + next_states % 2, next_states)
    if kind == "sure":
        first = np.where(rng.random((S, A)) < 0.7, 1, first)
    if kind == "rare":
        first = np.where(rng.random((S, A)) < 0.4, 10.0 ** rng.integers(-4, -1), first)
    if kind == "one way":
        next_states = np.minimum(states + next_states % 3, S - 1)
    return next_states, np.stack([first, 1 - first], -1)


def draw_rewards(rng):
    """Many pay nothing, and whole numbers cancel along some loops."""
    rewards = rng.normal(size=(S, A)) if rng.random() < 0.7 else rng.integers(-2, 3, (S, A))
    rewards = rng.choice([rewards, rewards - 1, -np.abs(rewards), np.abs(rewards)], p=[0.2, 0.3, 0.3, 0.2])
    rewards = rewards * (rng.random((S, A)) < rng.choice([0.2, 0.5, 1])) * rng.choice([1e-9, 1, 1, 1e9])
    return np.where((rng.random(S) < 0.15)[:, None] & (np.arange(A) == rng.integers(A)), -np.inf, rewards)


def exact(array):
    return np.vectorize(lambda x: Fraction(float(x)), [object])(array)


def solve_exactly(matrix, rhs):
    rows = np.column_stack([matrix, rhs])
    for i in range(len(rows)):
        pivot = next(k for k in range(i, len(rows)) if rows[k, i])
        rows[[i, pivot]] = rows[[pivot, i]]
        rows[i] /= rows[i, i]
        for k in range(len(rows)):
            if k != i and rows[k, i]:
                rows[k] -= rows[k, i] * rows[i]
    return rows[:, -1]


class Model:
    """What a model stores, with exactly normalised rows."""

    def __init__(self, mdp):
        rewards, dense = np.asarray(mdp.rewards), exact(np.asarray(mdp.to_dense()))
        self.allowed, sums = rewards > -np.inf, dense.sum(-1, keepdims=True)
        self.rewards, self.dense = exact(np.where(self.allowed, rewards, 0)), dense / np.where(sums, sums, 1)
        self.worth = np.zeros(len(dense)) if mdp.terminal_values is None else np.asarray(mdp.terminal_values)

    def optimum(self, criterion):
        """The `best` of `Chain.totals` or `Chain.gains` over all policies."""
        key = criterion, *(tuple(x.ravel()) for x in (self.allowed, self.rewards, self.dense, self.worth))
        if key not in _OPTIMA:
            policies = map(np.array, itertools.product(*map(np.flatnonzero, self.allowed)))
            _OPTIMA[key] = best([criterion(self.chain(policy)) for policy in policies])
        return _OPTIMA[key]

    def chain(self, policy):
        weights = exact(np.eye(self.allowed.shape[1])[policy] if policy.ndim == 1 else policy)
        weights = weights / weights.sum(1, keepdims=True)
        return Chain((weights[..., None] * self.dense).sum(1), (weights * self.rewards).sum(1), self.worth)


class Chain:
    def __init__(self, matrix, rewards, worth):
        self.matrix, self.rewards, self.worth = matrix, rewards, worth
        edges = (matrix > 0).astype(float)
        self.reaches = np.isfinite(shortest_path(edges))
        labels = connected_components(edges, connection="strong")[1]
        groups = (labels == label for label in np.unique(labels))
        self.classes = [group for group in groups if not edges[group][:, ~group].any()]
        self.transient = ~np.any(self.classes, axis=0)

    def stationary(self, group):
        size = group.sum()
        balance = (exact(np.eye(size)) - self.matrix[group][:, group]).T
        balance[0] = Fraction(1)
        return solve_exactly(balance, exact(np.eye(size)[0]))

    def extended(self, recurrent, paid=0):
        """The expected entry of `recurrent` where the chain settles, plus what is `paid` on the way."""
        moves = self.matrix * self.transient[:, None]
        return solve_exactly(exact(np.eye(len(moves))) - moves, np.where(self.transient, paid, recurrent))

    def gains(self):
        return self.extended(
            sum(group * (self.stationary(group) @ self.rewards[group]) for group in self.classes)
        )

    def totals(self):
        """A risk of −inf outweighs all else. NaN marks rewards that cancel for ever, and so have no sum."""
        is_dead = self.worth == -np.inf
        values = self.extended(exact(np.where(is_dead, 0, self.worth)), self.rewards)
        fates = {np.nan: is_dead & False, np.inf: is_dead & False, -np.inf: is_dead}
        for group in self.classes:
            if self.rewards[group].any():
                gain = self.stationary(group) @ self.rewards[group]
                fate = np.nan if gain == 0 else np.inf if gain > 0 else -np.inf
                fates[fate] = fates[fate] | group
        for fate, states in fates.items():
            values = np.where(self.reaches[:, states].any(1), fate, values)
        return values


def best(results):
    """The highest in each state, and NaN where any has none."""
    return np.array(
        [next((x for x in column if x != x), None) or max(column) for column in zip(*results, strict=True)],
        object,
    )


def distance(values, truth):
    """max |values − truth|, exactly. Equal infinities are no distance apart."""

    def apart(value, true):
        if np.isfinite(value) and isinstance(true, Fraction | int):
            return abs(Fraction(float(value)) - true)
        return 0 if value == true else np.inf

    return max(map(apart, np.broadcast_to(np.asarray(values), len(truth)), truth))


def draw_model(rng, dtype, form="successors"):
    """With terminal states, some of which are worth something or are dead ends."""
    (next_states, probs), rewards = draw_rows(rng), draw_rewards(rng)
    terminal = (rng.random(S) < rng.choice([0, 0.2, 0.4])) & (form != "function")
    worth = np.where(
        rng.random(S) < rng.choice([0, 0.3]), -np.inf, rng.normal(size=S) * rng.choice([0, 0, 1])
    )
    options = {} if form == "function" else {"terminal": terminal, "terminal_values": worth.astype(dtype)}
    rewards = np.where(terminal[:, None], 0, rewards)
    return catalog.build(form, next_states, probs.astype(dtype), rewards.astype(dtype), 1, **options)


def draw_policy(rng, mdp):
    weights = (0.1 + rng.random((S, A))) * (np.asarray(mdp.rewards) > -np.inf)
    weights *= (weights == weights.max(1, keepdims=True)) | (rng.random((S, 1)) < 0.5)
    return (weights / weights.sum(1, keepdims=True)).astype(mdp.dtype)


def draw_limits(rng, mdp):
    """The defaults, a loose tolerance, or a run that is cut short."""
    scale = np.abs(np.nan_to_num(mdp.rewards, neginf=0)).max() or 1.0
    return rng.choice([{}, {}, {"tol": 0.01 * scale}, {"max_steps": rng.integers(3)}])
