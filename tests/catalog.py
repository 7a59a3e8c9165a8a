"""Every method and every storage form. The contract test and the bound's property test run over these."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.tree_util import Partial

import jddvi
from jddvi import MDP
from jddvi.transitions import Composed, Diagonals, Pairs, Picks, Ragged, Windows


class Entry(NamedTuple):
    method: object
    budget: int  # the steps that it may take to an error of 1e-9 on `random_rows()` at γ = 0.95
    has_control_form: bool


ENTRIES = {
    "VI": Entry(jddvi.VI(), 480, True),
    "AdaptiveDDVI": Entry(jddvi.AdaptiveDDVI(), 7, False),
    "PolicyIteration": Entry(jddvi.PolicyIteration(), 7, True),
    "DDVI": Entry(jddvi.DDVI(), 450, True),
    "DDVI-rank-3": Entry(jddvi.DDVI(rank=3, alpha=0.99), 55, False),
    "Anchored": Entry(jddvi.Anchored(), 500, True),
    "Anderson": Entry(jddvi.Anderson(), 55, True),
    "PID": Entry(jddvi.PID(), 750, True),
    "SafeAVI": Entry(jddvi.SafeAVI(), 180, True),
    "DDVI-wielandt-arnoldi": Entry(
        jddvi.DDVI(2, deflation="wielandt", eigensolver=jddvi.Arnoldi()), 75, False
    ),
    "DDVI-hotelling": Entry(jddvi.DDVI(rank=2, deflation="hotelling"), 65, False),
    "AutoPI": Entry(jddvi.AutoPI(), 70, False),
    "AutoQR": Entry(jddvi.AutoQR(), 70, False),
}
METHODS = {name: entry.method for name, entry in ENTRIES.items()}
CONTROL = {name for name, entry in ENTRIES.items() if entry.has_control_form}

# Each storage form, made from a model of successors. `build` adds those with a constructor of their own.
CONVERSIONS = {
    "successors": lambda mdp: mdp.transitions,
    "diagonals": lambda mdp: diagonals(np.asarray(mdp.to_dense())),
    "ragged": lambda mdp: Ragged.from_csr(
        sp.csr_array(np.asarray(mdp.to_dense()).reshape(-1, mdp.num_states)),
        mdp.num_actions,
        width=2,
    ),
    "windows": lambda mdp: windows(np.asarray(mdp.to_dense())),
    "shared": lambda mdp: shared(mdp.transitions),
    "pairs": lambda mdp: pairs(mdp),
}
FORMS = ["dense", *CONVERSIONS, "function"]


def random_rows(seed=0, num_states=12, num_actions=3, branching=3):
    """`next_states`, `probs` and `rewards` of a model whose successors lie within two states."""
    rng = np.random.default_rng(seed)
    shape = (num_states, num_actions, branching)
    next_states = np.clip(
        np.arange(num_states)[:, None, None] + rng.integers(-2, 3, shape), 0, num_states - 1
    )
    return next_states, rng.dirichlet(np.ones(branching), shape[:2]), rng.normal(size=shape[:2])


def look_up(next_states, probs, rewards, state, action):
    return next_states[state, action], probs[state, action], rewards[state, action]


def to_dense(next_states, probs):
    num_states, num_actions, _ = probs.shape
    dense = np.zeros((num_states, num_actions, num_states), probs.dtype)
    states, actions, _ = np.indices(probs.shape)
    np.add.at(dense, (states, actions, next_states), probs)
    return dense


def build(form, next_states, probs, rewards, discount, **options):
    """One model in the given storage form, even where a constructor would pick another for its size."""
    num_states, num_actions, _ = probs.shape
    if form == "function":
        rule = Partial(look_up, *map(jnp.asarray, (next_states, probs, rewards)))
        return MDP.from_function(rule, num_states, num_actions, discount, **options)
    if form == "dense":
        return MDP.from_dense(to_dense(next_states, probs), rewards, discount, **options)
    mdp = MDP.from_successors(next_states, probs, rewards, discount, **options)
    return dataclasses.replace(mdp, transitions=CONVERSIONS[form](mdp))


def stack(models):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)


def diagonals(dense):
    """With one of two sets of offsets, so that models of one size share their compiled programs."""
    size, rows = len(dense), np.arange(len(dense))
    states, _, targets = np.nonzero(dense)
    reach = 2 if np.abs(targets - states).max() <= 2 else size - 1
    offsets, padded = tuple(range(-reach, reach + 1)), np.pad(dense, ((0, 0), (0, 0), (size, size)))
    return Diagonals(jnp.asarray([padded[rows, :, rows + size + k].T for k in offsets]), offsets)


def windows(dense):
    """In two folds, of 8 states in all if the rows fit, and otherwise of all the states."""
    size, (states, _, targets) = len(dense), np.nonzero(dense)
    width = 8 if size >= 8 and np.abs(targets - states).max() <= 2 else size
    starts = np.clip(np.arange(size, dtype=np.int32) - 2, 0, size - width)[:, None, None]
    probs = np.take_along_axis(dense, starts + np.arange(width), axis=-1)
    probs = probs.reshape(*dense.shape[:2], 1 if width % 2 else 2, -1)
    return Windows(jnp.broadcast_to(starts[..., None], (*dense.shape[:2], 1, 1)), jnp.asarray(probs))


def shared(successors):
    """With each row picked once, in reverse."""
    rows = jnp.arange(successors.num_states * successors.num_actions, dtype=jnp.int32)[::-1]
    head = Picks(rows.reshape(successors.num_states, -1), successors.num_states)
    return Composed(head, successors.select(rows))


def wearing(size, offsets, discount, dtype=np.float64):
    """Keep a machine that wears by one of these consecutive offsets, or replace it by a new one."""
    rng, states = np.random.default_rng(0), np.arange(size)
    targets = states + np.array(offsets)[:, None]
    probs = rng.dirichlet(np.ones(len(offsets)), size).T * ((targets >= 0) & (targets < size))
    wear = states if offsets[-1] > 0 else states[::-1]
    picks = np.stack([states, np.full(size, wear.argmin())], axis=1)
    picks[probs.sum(axis=0) == 0] = wear.argmin()
    band = (probs / probs.sum(axis=0).clip(1e-300))[:, None].astype(dtype)
    rewards = (-wear[:, None] / size - [0, size / 20]).astype(dtype)
    mdp = MDP.from_successors(picks[..., None], np.ones((size, 2, 1), dtype), rewards, discount)
    head = Picks(jnp.asarray(picks, jnp.int32), size)
    return dataclasses.replace(mdp, transitions=Composed(head, Diagonals(jnp.asarray(band), tuple(offsets))))


def pairs(mdp):
    factors = shared(mdp.transitions).factors(np.asarray(mdp.rewards))
    return jax.device_put(Pairs.of(factors, (mdp.num_states, mdp.num_actions)))
