"""Shares, gains, total rewards and their derivatives, against rational arithmetic."""

import functools
from collections import Counter
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jddvi
from jddvi import MDP
from tests.solvers.enumeration import Chain, exact

SIZE, SEEDS, STEP = 6, 40, Fraction(1, 10**60)
POLICY, LAST = np.zeros(SIZE, int), np.arange(SIZE) == SIZE - 1
DIGITS = 3e-3  # what a result that is not flagged keeps of its scale


def draw(rng, dtype, ends):
    """With links down to 1e-15, and often with transient states, several closed classes or a period."""
    weights = rng.random((SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < rng.choice([0.15, 0.4, 0.8]))
    is_across = (np.arange(SIZE)[:, None] // 2 != np.arange(SIZE) // 2) & (
        rng.random((SIZE, SIZE)) < rng.choice([0.5, 1])
    )
    weights *= np.where(is_across, 10.0 ** -rng.choice([0, 1, 2, 4, 6, 9, 12, 15]), 1)
    weights[np.arange(SIZE), np.arange(SIZE) ^ rng.integers(0, 2, SIZE)] += 1
    if ends:
        weights[np.arange(SIZE - 1), np.arange(1, SIZE)] += weights[weights > 0].min()
        weights[-1] = LAST
    probs = (weights / weights.sum(1, keepdims=True)).astype(dtype)
    rewards, start = rng.normal(size=SIZE) * ~(LAST & ends), rng.dirichlet(np.ones(SIZE))
    directions = probs * rng.normal(size=probs.shape), rng.normal(size=SIZE) * ~(LAST & ends)
    return [x.astype(dtype) for x in (probs, rewards, start, *directions)]


def true_shares(chain, start):
    shares = exact(np.zeros(SIZE))
    for group in chain.classes:
        shares[group] = exact(start) @ chain.extended(exact(group)) * chain.stationary(group)
    return shares


def shares(probs, rewards, start):
    found = jddvi.stationary_distribution(MDP.from_dense(probs, rewards, 0.9), POLICY, start)
    return found, (jnp.isfinite(found).all(), jnp.inf)


def gain(probs, rewards, start):
    found = jddvi.solve_average(MDP.from_dense(probs, rewards, 0.9))
    return jnp.full(SIZE, found.gain), (found.converged, found.error_bound)


def total(probs, rewards, start):
    found = jddvi.solve(MDP.from_dense(probs, rewards, 1, terminal=LAST))
    return found.values, (found.converged, found.error_bound)


TRUTHS = {shares: true_shares, gain: lambda chain, _: chain.gains(), total: lambda chain, _: chain.totals()}


@functools.cache
def cases(quantity, dtype):
    """The inputs, the true results, and their slopes."""
    drawn, results = (
        [draw(np.random.default_rng(seed), dtype, quantity is total) for seed in range(SEEDS)],
        [],
    )
    for probs, rewards, start, *directions in drawn:
        both = []
        for step in (0, STEP):
            moved, paid = (
                exact(x) + step * exact(d) for x, d in zip((probs, rewards), directions, strict=True)
            )
            both.append(
                TRUTHS[quantity](Chain(moved / moved.sum(1, keepdims=True), paid, np.zeros(SIZE)), start)
            )
        results.append(np.float64([both[0], (both[1] - both[0]) / STEP]))
    return [np.stack(x) for x in zip(*drawn, strict=True)], results


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("quantity", TRUTHS, ids=lambda quantity: quantity.__name__)
def test_each_result_is_right_or_flagged(quantity, dtype, each_solver):
    def results(probs, rewards, start, *directions):
        value, linear, flags = jax.linearize(lambda *x: quantity(*x, start), probs, rewards, has_aux=True)
        pulled = jax.linear_transpose(linear, probs, rewards)(start)
        return value, linear(*directions), sum(map(jnp.vdot, pulled, directions)), *flags

    (inputs, truths), known = cases(quantity, dtype), Counter()
    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(results))(*inputs))
    for start, (truth, true_slope), value, slope, reverse, is_trusted, bound in zip(
        inputs[2], truths, *found, strict=True
    ):
        assert not np.abs(value - truth).max() > bound * (1 + 1e-9) + 1e-15 * np.abs(truth).max()
        if not is_trusted:
            continue
        if quantity is shares:
            assert (value[truth == 0] == 0).all() and abs(value.sum() - 1) < 10 * np.finfo(dtype).eps
            iterated = {"atol": 1e-3 if dtype == np.float32 else 1e-6}
            np.testing.assert_allclose(
                value,
                truth,
                **(iterated if each_solver == "iteration" else {"rtol": 20 * np.finfo(dtype).eps}),
            )
        scale = max(1, np.abs(truth).max())
        errors = (
            np.abs(value - truth).max(),
            np.abs(slope - true_slope).max(),
            abs(reverse - start @ true_slope),
        )
        assert not (np.array(errors) > DIGITS * scale).any()
        known.update(np.flatnonzero(np.isfinite(errors)))
    assert min(known[0], known[1], known[2]) >= SEEDS // 5
    assert known[0] == SEEDS or quantity is not shares or each_solver == "iteration"
