"""The bound against direct solves, on the chains that are hardest for iterative methods."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jddvi
from jddvi.criteria.discounted import Discounted
from tests import catalog, reference

S, A, B = 12, 3, 3
DTYPES = [np.float32, np.float64]


def rows(kind, rng):
    shape, states = (S, A, B), np.arange(S)[:, None, None]
    probs = rng.dirichlet(np.full(B, rng.choice([0.2, 1])), (S, A))
    next_states = rng.integers(0, S, shape)
    if kind == "periodic":
        period = rng.choice([2, 3, S])
        next_states = next_states // period * period + (states + 1) % period
    if kind == "reducible":  # three closed classes, and transient states
        next_states = np.where(states < 9, states // 3 * 3 + next_states % 3, next_states)
    if kind == "nearly decomposable":
        leak = 10.0 ** rng.integers(-7, -2)
        next_states[..., 1:] = states // 4 * 4 + next_states[..., 1:] % 4
        probs[..., 0], probs[..., 1:] = leak, (1 - leak) * rng.dirichlet(np.ones(B - 1), (S, A))
    return next_states, probs


@st.composite
def problems(draw, dtype, form="successors"):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    next_states, probs = rows(rng.choice(["random", "periodic", "reducible", "nearly decomposable"]), rng)
    rewards = (rng.normal(size=(S, A)) + rng.choice([0, 0, 100])) * rng.choice([1e-12, 1, 1, 1e12])
    discount = rng.choice([0, 0.5, 0.9, 0.99, 0.999, 0.9999, 0.9999])
    return catalog.build(form, next_states, probs.astype(dtype), rewards.astype(dtype), discount), rng


def check(driver, truth, mdp, *args, **options):
    """Solve to the end and cut short, from zero and from far away. Returns the first solution."""
    with warnings.catch_warnings(action="ignore", category=jddvi.ConvergenceWarning):
        far = np.cos(np.arange(S)) * 30 * float(np.abs(truth).max())
        solutions = [
            driver(mdp, *args, **{"initial_values": np.zeros(S)} | options | variation)
            for variation in [{}, {"max_steps": 0}, {"max_steps": 2}, {"max_steps": 7, "initial_values": far}]
        ]
    for solution in solutions:
        assert solution.values.dtype == solution.error_bound.dtype == mdp.dtype
        assert reference.error(solution.values, truth) <= solution.error_bound < np.inf
    return solutions[0]


def assert_accurate(solution, mdp, truth):
    """Converged, with a bound near the tolerance or near what the conditioning allows."""
    assert solution.converged
    size, gap = max(np.abs(truth).max(), np.abs(mdp.rewards).max()), 1 - float(mdp.discount)
    tolerance = 1e-5 if mdp.dtype == np.float32 else 1e-10
    assert float(solution.error_bound) <= size * max(1.01 * tolerance, 100 * np.finfo(mdp.dtype).eps / gap)


@pytest.mark.parametrize("dtype", DTYPES)
@settings(max_examples=100)
@given(data=st.data())
def test_the_default_always_converges(dtype, data):
    mdp, rng = data.draw(problems(dtype))
    truth = reference.optimal_values(mdp)
    assert_accurate(check(jddvi.solve, truth, mdp), mdp, truth)
    for policy in (rng.integers(0, A, S), rng.dirichlet(np.ones(A), S).astype(dtype)):
        truth = reference.policy_values(mdp, policy)
        assert_accurate(check(jddvi.evaluate, truth, mdp, policy), mdp, truth)


@pytest.mark.parametrize("form", ["dense", "ragged", "function"])
@settings(max_examples=6)
@given(data=st.data())
def test_every_storage_form(form, data):
    mdp, _ = data.draw(problems(np.float32, form))
    operator = jddvi.bellman_operator(mdp)
    truth = reference.optimal_values(mdp)
    # At the solution rounding is all of the residual, so only the rounding term can make the bound hold.
    backup, certificate = jax.jit(certified)(operator, truth.astype(np.float32))
    assert reference.error(backup.values + certificate.shift, truth) <= certificate.error_bound < np.inf


def certified(operator, values):
    backup = operator.backup(values)
    return backup, Discounted(operator).certify(backup)


@pytest.mark.parametrize("dtype", DTYPES)
@settings(max_examples=40)
@given(data=st.data())
def test_soft_control(dtype, data):
    mdp, rng = data.draw(problems(dtype))
    temperature = dtype(rng.choice([1e-6, 1e-2, 1, 1e3]) * np.ptp(mdp.rewards))
    assert check(jddvi.solve, reference.soft_values(mdp, temperature), mdp, temperature=temperature).converged


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "name", [name for name in catalog.METHODS if name not in ("AdaptiveDDVI", "PolicyIteration")]
)
@settings(max_examples=15)
@given(data=st.data())
def test_every_method(name, dtype, data):
    mdp, rng = data.draw(problems(dtype))
    options = {"method": catalog.METHODS[name], "max_steps": 2000}
    if name in catalog.CONTROL and dtype == np.float32:
        check(jddvi.solve, reference.optimal_values(mdp), mdp, **options)
    else:
        policy = rng.integers(0, A, S)
        check(jddvi.evaluate, reference.policy_values(mdp, policy), mdp, policy, **options)
