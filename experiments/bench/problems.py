"""What the speed benchmark solves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

import jddvi
from experiments import field, workloads
from experiments.bench.isolated import run_isolated, start_jax
from experiments.workloads import Workload

TOLERANCE = 1e-6


class Pairs(NamedTuple):
    """A model as its allowed state-action pairs, sorted by state. The peers start from this."""

    rewards: np.ndarray  # (L,)
    matrix: sp.csr_matrix  # (L, S)
    discount: float
    states: np.ndarray  # (L,)
    actions: np.ndarray  # (L,)

    @classmethod
    def of(cls, model: Workload) -> "Pairs":
        allowed = np.isfinite(model.rewards)
        matrix = model.csr() if allowed.all() else model.csr()[allowed.ravel()]
        states, actions = map(np.ascontiguousarray, np.nonzero(allowed))
        return cls(model.rewards[allowed], matrix, model.discount, states, actions)

    def starts(self) -> np.ndarray:
        """The first pair of each state."""
        return np.searchsorted(self.states, np.arange(self.matrix.shape[1]))

    def best(self, scores: np.ndarray) -> np.ndarray:
        """Each state's first pair with the highest score."""
        starts = self.starts()
        ties = np.flatnonzero(scores == np.maximum.reduceat(scores, starts)[self.states])
        return ties[np.searchsorted(ties, starts)]

    def quantecon(self) -> Any:
        from quantecon.markov import DiscreteDP

        return DiscreteDP(*self)


class Problem(NamedTuple):
    """One model, or a batch."""

    models: list[Workload]
    pairs: list[Pairs]
    imported: bool  # whether jddvi gets it as QuantEcon's table

    @classmethod
    def of(cls, models: list[Workload], imported: bool = False) -> "Problem":
        return cls(models, [Pairs.of(model) for model in models], imported)


def dense(n: int = 2000, actions: int = 10, discount: float = 0.999) -> Workload:
    """Every state can follow every other."""
    rng = np.random.default_rng(0)
    next_states = np.broadcast_to(np.arange(n, dtype=np.int32), (n, actions, n))
    # Multiples of 2^−30 sum to exactly 1, without which pymdptoolbox refuses rows this long.
    probs = rng.multinomial(2**30, rng.dirichlet(np.ones(n), (n, actions))) / 2**30
    return Workload(next_states, probs, rng.normal(size=(n, actions)), discount)


def garnets(count: int, states: int, actions: int, branching: int, rewards: int) -> list[Workload]:
    """A batch of the paper's."""
    start_jax()
    keys = jax.random.split(jax.random.key(0), count)
    batch = jax.vmap(lambda key: jddvi.envs.garnet(key, states, actions, branching, rewards, 0.995))(keys)
    tables = np.asarray(batch.to_dense())
    next_states = np.argsort(-tables)[..., :branching].astype(np.int32)
    parts = next_states, np.take_along_axis(tables, next_states, -1), np.asarray(batch.rewards)
    return [Workload(targets, probs, paid, 0.995) for targets, probs, paid in zip(*parts, strict=True)]


def _garnet_batch(*sizes: int) -> list[Workload]:
    return run_isolated(garnets, *sizes, limit=120)  # the race forks, so it must not start JAX


Builders = dict[str, Callable[[], Any]]

DENSE_AND_BATCHES: Builders = {
    "dense": dense,
    "20 Garnets": partial(_garnet_batch, 20, 200, 1, 2, 20),
    "100 Garnets": partial(_garnet_batch, 100, 100, 8, 6, 10),
}

# Other sizes, seeds, discounts and models, to show that no default is fitted to the main ones.
SYNTHETIC_VARIANTS: Builders = {
    "random 30k": partial(workloads.random_sparse, 30_000, branching=12, discount=0.99, seed=1),
    "random-thin 300k": partial(workloads.random_sparse, 300_000, 3, 2, discount=0.9999, seed=2),
    "clusters 20k": partial(workloads.clusters, 20_000, groups=20, discount=0.99, seed=3),
    "lake 100²": partial(workloads.lake, 100, discount=0.99, seed=4),
    "queue 100²": partial(workloads.tandem_queue, 99, 0.9999),
    "queue 170²": partial(workloads.tandem_queue, 169, 0.998),
    "savings 500×21": partial(workloads.savings, 500, 21, discount=0.995),
}
FIELD_VARIANTS: Builders = {
    "growth 1,100": partial(workloads.growth, 1100, aversion=1.0, discount=0.98),
    "household 120×15": lambda: field.household(120, 15, 0.97).flat(),
    "car-rental 25": lambda: field.car_rental(25, 5, 0.95).flat(),
    "engine 12,000": partial(field.engine, 12_000, 0.999),
    "pendulum 101²": partial(field.pendulum, 101, 11, 0.99),
    "stock": lambda: field.stock().flat(),
    "epidemic": field.epidemic,
    "mountain-car": field.mountain_car,
}

MAIN: Builders = {**workloads.SUITE, **field.SUITE, **DENSE_AND_BATCHES}
PROBLEMS = MAIN | SYNTHETIC_VARIANTS | FIELD_VARIANTS


def load(name: str) -> Problem:
    built = PROBLEMS[name]()
    imported = name in field.SUITE or name in FIELD_VARIANTS
    return Problem.of([built] if isinstance(built, Workload) else built, imported)


def is_dense(model: Workload) -> bool:
    """Whether each row lists all states in order."""
    size = len(model.probs)
    return model.probs.shape[-1] == size and bool((model.next_states == np.arange(size)).all())


def full_table(model: Workload) -> np.ndarray:
    """The probabilities as (S, A, S)."""
    return model.probs if is_dense(model) else model.csr().toarray().reshape(*model.rewards.shape, -1)
