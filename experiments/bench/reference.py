"""The values against which every answer is checked, computed and certified in NumPy."""

import numpy as np

from experiments.bench.problems import TOLERANCE, Pairs

ACCURACY = TOLERANCE / 20
MOST_ERROR = TOLERANCE + 2 * ACCURACY  # the reference's own error, and as much again for rounding
SWEEPS = 100


def optimal_values(pairs: Pairs, guess: np.ndarray) -> np.ndarray:
    """V* to within `ACCURACY`, by modified policy iteration. The guess decides only how long that takes."""
    matrix, discount, starts = pairs.matrix, pairs.discount, pairs.starts()
    # Iterating on the correction keeps the rounding of large values from stalling the residual.
    advantages = pairs.rewards + discount * (matrix @ guess) - guess[pairs.states]
    correction, horizon = np.zeros_like(guess), discount / (1 - discount)
    while True:
        q = advantages + discount * (matrix @ correction)
        best = np.maximum.reduceat(q, starts)
        low, high = horizon * (best - correction).min(), horizon * (best - correction).max()
        if high - low <= 2 * ACCURACY:  # the exact correction lies between best + low and best + high
            return guess + best + (low + high) / 2
        greedy = np.flatnonzero(q == best[pairs.states])
        chosen = greedy[np.searchsorted(greedy, starts)]
        chain, earned, correction = discount * matrix[chosen], advantages[chosen], best
        for _ in range(SWEEPS):
            correction = earned + chain @ correction
