"""The drivers, and the ways in which a user's JAX program may call them.

A way takes a function of one discount and a batch of discounts, and returns the batch of results.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jddvi
from tests import catalog, reference
from tests.linear import chains
from tests.uncertainty.reference import truth as robust_truth

ROWS = catalog.random_rows()
POLICY, START, X = np.arange(12) % 3, np.full(12, 1 / 12), (np.arange(12) - 3) / 8
BALL = jddvi.L1Ball(np.linspace(0, 1, 36).reshape(12, 3), anywhere=True)
TEMPERATURE, RATE, KEY = 0.5, 0.5, jax.random.key(0)


def model(episodic=False):
    ends = np.arange(12) == 3
    if not episodic:
        return catalog.build("successors", *ROWS, 0.9)
    return catalog.build("successors", *ROWS[:2], ROWS[2] * ~ends[:, None], 0.9, terminal=ends)


def on_chain(mdp):
    transitions, rewards, discount = reference.stored(mdp)
    return *reference.chain(transitions, rewards, POLICY), discount


@jax.jit  # a bare grad moves a 1 to the device, and that needs a mesh or breaks a transfer guard
def slope(mdp):
    def total(discount):
        return jddvi.evaluate(mdp.replace(discount=discount), POLICY).values.sum()

    return jax.grad(total)(mdp.discount)


def true_slope(mdp):
    matrix, _, discount = on_chain(mdp)
    return reference.linear_solve(matrix, matrix @ reference.policy_values(mdp, POLICY), discount).sum()


@jax.jit
def slope_of_a_rule(mdp):
    def total(discount):
        def rule(state, action):
            return state, 1.0, jax.nn.relu(discount * state.astype(float) - 1.1)  # a custom derivative

        return jddvi.q_values(jddvi.MDP.from_function(rule, 12, 1, discount), X + 1).sum()

    return jax.grad(total)(mdp.discount)


def true_slope_of_a_rule(mdp):
    return sum(state for state in range(12) if mdp.discount * state > 1.1) + (X + 1).sum()


def true_occupancy(mdp):
    matrix, _, discount = on_chain(mdp)
    return reference.linear_solve(matrix.T, START, discount)


def true_q_values(mdp):
    transitions, rewards, discount = reference.stored(mdp)
    return rewards + discount * transitions @ X


def traced(mdp):
    return jddvi.trace(mdp, POLICY, method=jddvi.VI(), num_steps=2, record=lambda values: values).history


def true_trace(mdp):
    matrix, rewards, discount = on_chain(mdp)
    return [0 * rewards, rewards, rewards + discount * matrix @ rewards]


def learnt(mdp):
    log = jddvi.sample(KEY, mdp, POLICY, 3)
    learner = jddvi.TD(lambda _: RATE)
    return jddvi.learn(learner, log, num_states=12, discount=mdp.discount, initial_values=X).values


def truly_learnt(mdp):
    values = X.copy()
    for state, _, next_state, _ in zip(*jddvi.sample(KEY, mdp, POLICY, 3), strict=True):
        target = ROWS[2][state, POLICY[state]] + float(mdp.discount) * values[next_state]
        values[state] += RATE * (target - values[state])
    return values


def from_actions(mdp):
    """Q-learning, and the Q-values of the estimated model, whose untried pairs are worth the discount."""
    log = jddvi.collect(KEY, mdp, POLICY, START, 3)
    learner = jddvi.QLearning(RATE, centering=RATE)
    learnt = jddvi.learn(learner, log, num_states=12, num_actions=3, discount=mdp.discount).values
    estimated = jddvi.MDP.from_experience(log, 12, 3, mdp.discount, untried=mdp.discount)
    return jnp.stack([learnt, jddvi.q_values(estimated, X)])


def truly_from_actions(mdp):
    log, discount = jax.tree.map(np.asarray, jddvi.collect(KEY, mdp, POLICY, START, 3)), float(mdp.discount)
    values, visits, targets = np.zeros((3, 12, 3))
    for state, action, reward, next_state, _ in zip(*log, strict=True):
        change = RATE * (reward + discount * values[next_state].max() - values[state, action])
        values += RATE * change / (1 - discount)
        values[state, action] += change
        visits[state, action] += 1
        targets[state, action] += reward + discount * X[next_state]
    return [values, np.where(visits, targets / np.maximum(visits, 1), discount)]


@jax.jit  # its numbers would break a transfer guard
def deflated_step(mdp):
    optimiser, ones = jddvi.deflated_td(mdp.discount), np.ones((2, 1))
    return optimiser.update(-ones[0], optimiser.init(ones[0]), features=ones, next_features=ones)[0]


# The criteria without a discount take it as the size of their rewards, or as the weight of a policy.
ENDS = np.arange(12) == 3
COSTS = -np.abs(ROWS[2]) * ~ENDS[:, None]
EXITS = np.where(np.arange(3) == 0, 3, ROWS[0])  # each action may end the episode
EPISODES = catalog.build("successors", EXITS, ROWS[1], COSTS, 1, terminal=ENDS)
CYCLES = catalog.build("successors", EXITS, *ROWS[1:], 1)
QUEUE, QUEUE_SHARES = chains.queue(100, 0.9)
WEAR = catalog.wearing(60, range(2), 0.99)


def scaled(mdp, scale):
    return mdp.replace(rewards=mdp.rewards * scale)


def true_total(mdp):
    return float(mdp.discount) * reference.optimal_values(EPISODES.replace(discount=1 - 1e-13))


def mixture(mdp):
    return mdp.discount * jax.device_put(np.eye(3)[POLICY] - 1 / 3) + jax.device_put(np.full((12, 3), 1 / 3))


def true_shares(policy):
    matrix, rewards = reference.chain(*reference.stored(CYCLES)[:2], policy)
    shares = np.linalg.matrix_power(np.float64(matrix), 2**12)[0]
    return shares, shares @ rewards


def true_gain(mdp):
    policy = reference.truth(CYCLES.replace(discount=1 - 1e-7)).q.argmax(1)
    return float(mdp.discount) * true_shares(policy)[1]


def true_plan(mdp):
    transitions, rewards, discount = reference.stored(mdp)
    return [(rewards + discount * transitions @ rewards.max(1)).max(1), rewards.max(1), np.zeros(12)]


def simulated(mdp):
    return jddvi.simulate(KEY, scaled(mdp, mdp.discount), POLICY, 0, 2).rewards


def truly_simulated(mdp):
    states = np.asarray(jddvi.simulate(KEY, mdp, POLICY, 0, 2).states[:-1])
    return mdp.discount * np.asarray(mdp.rewards)[states, POLICY[states]]


@jax.jit
def by_period(mdp):
    """The rewards grow, and the chain is lazier in period 1."""
    dense, stay = catalog.to_dense(*ROWS[:2]), np.eye(12)[:, None]

    def period(t):
        laziness = mdp.discount * jnp.arange(2.0)[t]
        return jddvi.MDP.from_dense((1 - laziness) * dense + laziness * stay, (1 + laziness) * ROWS[2], 1)

    values = jddvi.backward_induction(period, 2, policy=POLICY).values[0]
    shares = jddvi.state_distributions(period, POLICY, START, 2)[2]
    return jnp.concatenate([values, shares, jddvi.simulate(KEY, period, POLICY, 0, 2).rewards[:1]])


def truly_by_period(mdp):
    (matrix, rewards), laziness = (
        reference.chain(catalog.to_dense(*ROWS[:2]), ROWS[2], POLICY),
        float(mdp.discount),
    )
    first = START @ matrix
    shares = (1 - laziness) * first @ matrix + laziness * first
    return [*(rewards + (1 + laziness) * matrix @ rewards), *shares, rewards[0]]


def true_distributions(mdp):
    matrix, _ = reference.chain(*reference.stored(mdp)[:2], mixture(mdp))
    return [START, START @ matrix, START @ matrix @ matrix]


@jax.jit  # its numbers would break a transfer guard
def gated(mdp):
    """In the larger half of the discounts, each state may also take action 0."""
    weight = 0.5 * (mdp.discount > 0.7).astype(float)
    return (1 - weight) * np.eye(3)[POLICY] + weight * np.eye(3)[0 * POLICY]


def true_classes(mdp):
    return reference.closed_classes(reference.chain(*reference.stored(mdp)[:2], gated(mdp))[0])


# What each driver makes of a model, and the same by NumPy.
DRIVERS = {
    "solve": (lambda mdp: jddvi.solve(mdp).values, reference.optimal_values),
    "soft solve": (
        lambda mdp: jddvi.solve(mdp, temperature=TEMPERATURE).values,
        lambda mdp: reference.soft_values(mdp, TEMPERATURE),
    ),
    "robust solve": (
        lambda mdp: jddvi.solve(mdp, uncertainty=BALL).values,
        lambda mdp: robust_truth(mdp, BALL).values,
    ),
    "solve in order": (
        lambda mdp: jddvi.solve(scaled(WEAR, mdp.discount)).values,
        lambda mdp: float(mdp.discount) * reference.optimal_values(WEAR),
    ),
    "grad of evaluate": (slope, true_slope),
    "grad through a rule": (slope_of_a_rule, true_slope_of_a_rule),
    "trace": (traced, true_trace),
    "q_values": (lambda mdp: jddvi.q_values(mdp, X), true_q_values),
    "bellman_operator": (
        lambda mdp: jddvi.bellman_operator(mdp)(jax.device_put(X)),
        lambda mdp: true_q_values(mdp).max(1),
    ),
    "occupancy": (lambda mdp: jddvi.occupancy(mdp, POLICY, START), true_occupancy),
    "value_bounds": (lambda mdp: jddvi.value_bounds(mdp, X)[1], reference.optimal_values),
    "sample and learn": (learnt, truly_learnt),
    "collect and its uses": (from_actions, truly_from_actions),
    "deflated_td": (deflated_step, lambda mdp: [1 / (1 - mdp.discount)]),
    "total": (lambda mdp: jddvi.solve(scaled(EPISODES, mdp.discount)).values, true_total),
    "solve_average": (lambda mdp: jddvi.solve_average(scaled(CYCLES, mdp.discount)).gain, true_gain),
    "a long chain": (
        lambda mdp: jddvi.solve_average(scaled(QUEUE, mdp.discount)).gain,
        lambda mdp: -float(mdp.discount) * QUEUE_SHARES @ np.arange(100),
    ),
    "evaluate_average": (
        lambda mdp: jddvi.evaluate_average(CYCLES, mixture(mdp)).gain,
        lambda mdp: true_shares(mixture(mdp))[1],
    ),
    "stationary_distribution": (
        lambda mdp: jddvi.stationary_distribution(CYCLES, mixture(mdp)),
        lambda mdp: true_shares(mixture(mdp))[0],
    ),
    "backward_induction": (lambda mdp: jddvi.backward_induction(mdp, 2).values, true_plan),
    "simulate": (simulated, truly_simulated),
    "state_distributions": (
        lambda mdp: jddvi.state_distributions(mdp, mixture(mdp), START, 2),
        true_distributions,
    ),
    "closed_classes": (lambda mdp: jddvi.closed_classes(mdp, gated(mdp)), true_classes),
    "models by period": (by_period, truly_by_period),
    "deflate": (lambda mdp: jddvi.deflate(mdp, POLICY).block.sum() * mdp.discount, lambda mdp: mdp.discount),
}
# The other public functions that take a model, and why no transformation applies to them.
NOT_TRANSFORMED = {
    "shard": "places a model on a mesh of its own, which tests/programs/three_devices.py covers",
    "save": "writes a file",
    "to_dataframe": "makes a table on the host",
    "load_policy": "reads a file",
}


def mesh_of(axis_type):
    return jax.make_mesh((jax.device_count(),), ("batch",), axis_types=(axis_type,))


def split(batch, axis_type=AxisType.Explicit):
    return jax.device_put(batch, NamedSharding(mesh_of(axis_type), PartitionSpec("batch")))


def in_shard_map(f, batch):
    specs = {"in_specs": PartitionSpec("batch"), "out_specs": PartitionSpec("batch")}
    return jax.jit(jax.shard_map(f, mesh=mesh_of(AxisType.Explicit), **specs))(split(batch))


def in_set_mesh(f, batch):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        return jax.jit(jax.vmap(f))(split(batch))


def in_pmap(f, batch):
    return jax.tree.map(lambda x: np.concatenate(np.asarray(x)), jax.pmap(jax.vmap(f))(batch.reshape(-1, 2)))


def exported(f, batch):
    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), batch.dtype)
    return jax.export.export(jax.jit(jax.vmap(f)))(any_batch).call(batch)


def checkified(f, batch):
    checked = jax.jit(checkify.checkify(f))
    return one_by_one(lambda discount: checked(discount)[1], batch)


def one_by_one(f, batch):
    return jax.tree.map(lambda *parts: np.stack(parts), *map(f, batch))


def in_mode(mode):
    def way(f, batch):
        batch = list(batch)
        with mode():
            results = list(map(f, batch))
        return one_by_one(lambda result: result, results)

    return way


class Way(NamedTuple):
    run: Callable
    drivers: Collection[str] = DRIVERS
    episodic: bool = False


# Compiling the solvers takes seconds, so a close relative of another way runs fewer of them.
NO_SOLVER = ("grad through a rule", "trace", "q_values", "bellman_operator", "sample and learn")
ONE_SOLVER = ("solve", *NO_SOLVER)

ON_ONE_DEVICE = {
    "remat": Way(lambda f, batch: one_by_one(jax.jit(jax.checkpoint(f)), batch), ONE_SOLVER),
    "export": Way(exported, DRIVERS.keys() - {"total", "closed_classes"}),  # JAX cannot export a callback
    "checkify": Way(checkified, ONE_SOLVER),
    "enable_checks": Way(in_mode(lambda: jax.enable_checks(True))),
    "checking_leaks": Way(in_mode(jax.checking_leaks)),
    "debug_nans": Way(in_mode(lambda: jax.debug_nans(True))),
    "debug_infs": Way(in_mode(lambda: jax.debug_infs(True))),
    "debug_key_reuse": Way(in_mode(lambda: jax.debug_key_reuse(True))),
    "strict dtypes": Way(in_mode(lambda: jax.numpy_dtype_promotion("strict"))),
    "transfer_guard": Way(in_mode(lambda: jax.transfer_guard("disallow"))),
    "disable_jit": Way(in_mode(jax.disable_jit), ("solve", "grad through a rule", "trace")),
}
ON_A_MESH = {
    "vmap on an Explicit mesh": Way(lambda f, batch: jax.vmap(f)(split(batch))),
    "vmap on an Auto mesh": Way(lambda f, batch: jax.vmap(f)(split(batch, AxisType.Auto)), NO_SOLVER),
    "vmap in set_mesh": Way(in_set_mesh, ONE_SOLVER),
    "sweep on an Explicit mesh": Way(lambda f, batch: jddvi.sweep(f, split(batch)), ONE_SOLVER),
    "sweep in jit": Way(
        lambda f, batch: jax.jit(partial(jddvi.sweep, f, batch_size=1))(split(batch)), NO_SOLVER
    ),
    "vmap in shard_map": Way(lambda f, batch: in_shard_map(jax.vmap(f), batch)),
    "scan in shard_map": Way(
        lambda f, batch: in_shard_map(partial(lax.map, f), batch),
        ("grad of evaluate", *NO_SOLVER),
        episodic=True,
    ),
    "pmap": Way(in_pmap, NO_SOLVER),
}


def check(way):
    mdp, discounts = model(way.episodic), np.linspace(0.5, 0.9, 2 * jax.device_count())
    results = way.run(
        lambda discount: {name: DRIVERS[name][0](mdp.replace(discount=discount)) for name in way.drivers},
        jnp.asarray(discounts),
    )
    for name in way.drivers:
        truth = [DRIVERS[name][1](mdp.replace(discount=discount)) for discount in discounts]
        np.testing.assert_allclose(results[name], np.float64(truth), rtol=1e-8, atol=1e-9, err_msg=name)
