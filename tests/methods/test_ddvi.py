import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jddvi
from experiments.workloads import clusters
from jddvi import DDVI, MDP, Arnoldi, QRIteration, envs
from tests import reference
from tests.deflation.chains import CHAINS, REWARDS, SIZE, dense, garnets, model, spectrum, true_values

EXACT = QRIteration(num_iterations=600)


def history(mdp, alpha=1.0, start=(0.0,) * SIZE):
    method = DDVI(rank=4, alpha=alpha, eigensolver=EXACT)
    return np.asarray(jddvi.trace(mdp, method=method, num_steps=3000, initial_values=start).history)


def measured_rate(errors, low=1e-11, high=1e-3):
    """The slope of the log error, between the transient and rounding."""
    steps = np.flatnonzero((errors > low * errors[0]) & (errors < high * errors[0]))
    assert len(steps) > 8
    return np.exp(np.polyfit(steps, np.log(errors[steps]), 1)[0])


@pytest.mark.parametrize("alpha", [1.0, 0.8])
def test_the_residual_form_gives_the_printed_iterates(alpha):
    mdp, matrix, values = model("whole pair"), CHAINS["whole pair"], np.cos(np.arange(SIZE))
    deflation = dense(jddvi.deflate(mdp, rank=4, eigensolver=EXACT))
    for found in history(mdp, alpha, values)[:20]:
        np.testing.assert_allclose(found, values, rtol=0, atol=1e-11)
        w = (1 - alpha) * values + alpha * REWARDS + alpha * 0.99 * (matrix - deflation) @ values
        values = np.linalg.solve(np.eye(SIZE) - alpha * 0.99 * deflation, w)


@pytest.mark.parametrize(
    ("name", "alpha"),
    [("whole pair", 1.0), ("split pair", 1.0), ("split pair", 0.995), ("whole pair", 0.9), ("real", 0.5)],
)
def test_the_rate_is_that_of_the_theorem(name, alpha):
    top, rest = np.split(spectrum(CHAINS[name]), [4])
    deflated, others = (1 - alpha) / (1 - alpha * 0.99 * top), 1 - alpha + alpha * 0.99 * rest
    errors = np.linalg.norm(history(model(name), alpha) - true_values(name)[None], axis=1)
    rate = max(np.abs(deflated).max(), np.abs(others).max())
    assert np.log(measured_rate(errors)) == pytest.approx(np.log(rate), rel=0.03)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_it_stays_at_the_solution(name, dtype, tol):
    with jax.numpy_dtype_promotion("strict" if dtype == np.float32 else "standard"):
        late, truth = history(model(name, dtype=dtype))[2700:], true_values(name)
    assert late.dtype == dtype
    assert np.abs(late - truth[None]).max() < tol * np.abs(truth).max()


def test_zero_rewards_and_zero_discount():
    np.testing.assert_array_equal(history(model("real", rewards=np.zeros(SIZE))), 0)
    np.testing.assert_allclose(history(model("real", discount=0.0))[1:] - REWARDS[None], 0, atol=1e-15)


@pytest.mark.parametrize(
    ("matrix", "method"),
    [
        ([[1.0]], DDVI(rank=3, deflation="wielandt", eigensolver=Arnoldi())),
        ([[0.5, 0.5, 0], [0, 0.2, 0.8], [0.9, 0, 0.1]], DDVI(rank=8, eigensolver=Arnoldi())),
        ([[0, 1.0, 0], [0, 0, 1], [0, 0, 1]], DDVI(rank=8, deflation="hotelling")),
    ],
)
def test_a_rank_above_the_number_of_states_solves_in_one_step(matrix, method):
    rewards = np.arange(1.0, len(matrix) + 1)
    found = jddvi.trace(MDP.from_dense(matrix, rewards, 0.9), method=method, num_steps=1).history[1]
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(len(matrix)) - 0.9 * np.array(matrix), rewards))


@pytest.mark.parametrize("eigensolver", [QRIteration(), Arnoldi()], ids=["QR", "Arnoldi"])
@pytest.mark.parametrize("kind", ["schur", "wielandt", "hotelling"])
def test_rank_4_resolves_four_clusters(kind, eigensolver):
    mdp = clusters(200, groups=4, actions=1).mdp()
    truth = reference.policy_values(mdp, np.zeros(200, int))
    run = jddvi.trace(mdp, method=DDVI(rank=4, deflation=kind, eigensolver=eigensolver), num_steps=300)
    assert reference.error(run.history[-1], truth) < 1e-11 * np.abs(truth).max()
    np.testing.assert_array_equal(np.diff(run.num_matvecs), 1)
    if isinstance(eigensolver, QRIteration):
        # 3 unknown vectors in 100 iterations, 3 products for T, 1 to look for a split pair; 4 left vectors.
        assert run.num_matvecs[0] == 304 + 400 * (kind == "hotelling")
    else:
        assert run.num_matvecs[0] > 24


@pytest.mark.parametrize("rank", range(2, 9))
def test_evaluate_is_right_on_every_garnet(rank):
    batch, _, truth = garnets()

    batch = jax.device_get(batch)
    for i, values in enumerate(truth):
        mdp = jax.tree.map(operator.itemgetter(i), batch)
        found = jddvi.evaluate(mdp, np.zeros(200, int), method=DDVI(rank=rank), tol=1e-7)
        assert found.converged and np.abs(np.asarray(found.values) - values).max() <= found.error_bound


@pytest.fixture(scope="module")
def control():
    mdp, start = envs.chain_walk(0.995), np.cos(np.arange(50))
    return mdp, np.asarray(jddvi.trace(mdp, method=DDVI(), num_steps=1500, initial_values=start).history)


def test_control_gives_the_printed_iterates(control):
    mdp, found = control
    transitions, rewards = np.asarray(mdp.to_dense()), np.asarray(mdp.rewards)
    w = found[0] - 0.995 * found[0].mean()
    for values in found[:30]:
        np.testing.assert_allclose(values, w + 0.995 / 0.005 * w.mean(), rtol=0, atol=1e-11)
        w = (rewards + 0.995 * transitions @ w).max(axis=1) - 0.995 * w.mean()


def test_control_meets_its_bound_and_its_rate(control):
    mdp, found = control
    transitions, rewards, _ = reference.stored(mdp)
    truth = reference.optimal_values(mdp)
    errors = np.abs(found - truth[None]).max(axis=1).astype(float)
    assert np.all(errors <= 2 / 0.005 * 0.995 ** np.arange(len(errors)) * errors[0])
    policy = (rewards + 0.995 * transitions @ truth).argmax(axis=1)
    second = spectrum(reference.chain(transitions, rewards, policy)[0].astype(float))[1]
    assert np.log(measured_rate(errors, high=1e-5)) == pytest.approx(np.log(0.995 * abs(second)), rel=0.03)


def test_vmap_sweeps_alpha():
    def final(alpha):
        return jddvi.trace(model("real"), method=DDVI(alpha=alpha), num_steps=1).history[1]

    for alpha, found in zip([0.5, 1], jax.vmap(final)(jnp.array([0.5, 1])), strict=True):
        expected = alpha * np.linalg.solve(np.eye(SIZE) - alpha * 0.99 * CHAINS["uniform"], REWARDS)
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("method", [DDVI(), DDVI(rank=3), DDVI(rank=3, deflation="wielandt")])
def test_the_default_path_has_no_eigendecomposition(method):
    program = str(jax.make_jaxpr(lambda mdp: jddvi.trace(mdp, method=method, num_steps=1))(model("real")))
    assert "dot_general" in program
    assert not any(f"= {name}[" in program for name in ("eig", "eigh", "schur"))


@pytest.mark.parametrize(
    "method", [DDVI(rank=2), DDVI(deflation="hotelling"), jddvi.AutoPI(), jddvi.AutoQR()]
)
def test_no_control_form_points_to_policy_iteration(method):
    with pytest.raises(ValueError, match=f"{type(method).__name__}.* no control form.*PolicyIteration"):
        jddvi.trace(envs.chain_walk(0.9), method=method, num_steps=1)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"rank": 0}, ValueError),
        ({"rank": 2.0}, ValueError),
        ({"alpha": -0.5}, ValueError),
        ({"alpha": float("nan")}, ValueError),
        ({"deflation": "Schur"}, ValueError),
        ({"eigensolver": Arnoldi}, TypeError),
    ],
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        DDVI(**options)
