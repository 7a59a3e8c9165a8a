"""The total reward, against Storm."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jddvi
from experiments import episodic
from experiments.bench import duel, storm
from experiments.bench.duel import Duel
from experiments.bench.forms import Form
from experiments.bench.isolated import Failure, run_isolated, start_jax
from experiments.bench.pages import table
from experiments.bench.problems import TOLERANCE, Pairs
from experiments.bench.race import REFERENCE_SECONDS
from experiments.bench.reference import total_values
from experiments.bench.runs import Bar, Run, run_form
from experiments.bench.speed_tables import duration, warm_time
from experiments.bench.storm import Method
from experiments.bench.timing import least, timed
from experiments.episodic import Episodic

PATIENCE = 10
GROUPS = {"slowly mixing": episodic.SLOWLY_MIXING, "nearly acyclic": episodic.NEARLY_ACYCLIC}
SOUND = {
    "topological": Method("TOPOLOGICAL", sound=True),
    "topological PI, LU": Method("TOPOLOGICAL", "EIGEN", sound=True, flags="--topological:minmax pi"),
    "PI, LU": Method("POLICY_ITERATION", "EIGEN", sound=True),
    "optimistic VI": Method("OPTIMISTIC_VALUE_ITERATION", sound=True),
    "sound VI": Method("SOUND_VALUE_ITERATION", sound=True),
    "interval iteration": Method("INTERVAL_ITERATION", sound=True),
    "LP": Method("LINEAR_PROGRAMMING", sound=True),
}


class Result(NamedTuple):
    sound: Duel  # our build time is that of the graph analysis
    unsound: Run = Run("", "not run")

    def lead_with_analysis(self) -> duel.Lead:
        return self.sound.lead(self.sound.ours.build)


def storm_forms(pairs: Pairs, terminal: np.ndarray, methods: Mapping[str, Method]) -> Iterator[Form]:
    """The query that a user of Storm would write. The first method also tries a probability as a reward."""

    def form(name: str, formula: str, goal: np.ndarray, sign: int, count: int | None = None) -> Form:
        parts = pairs.matrix, pairs.starts(), sign * pairs.rewards, goal.tolist(), formula
        return Form(
            lambda: lambda: [storm.query(*parts)],
            {
                f"{name}, {setting}": partial(storm.check, method)
                for setting, method in [*methods.items()][:count]
            },
            lambda results: (sign * np.where(terminal, 0, storm.values_of(results[0])), None),
        )

    if pairs.rewards.max() <= 0:
        yield form("Rmin", 'Rmin=? [F "goal"]', np.flatnonzero(terminal), -1)
        return
    # A probability is paid on entering the goal, which is the terminal state that paying pairs enter most.
    paying = (pairs.rewards > 0) @ pairs.matrix
    last = np.array([np.argmax(paying * terminal)])
    chances = pairs.matrix[:, last].toarray().ravel() * ~terminal[pairs.states]
    if is_probability := np.allclose(pairs.rewards, chances, rtol=1e-15, atol=0):
        yield form("Pmax", 'Pmax=? [F "goal"]', last, 1)
    yield form("Rmax", "Rmax=? [C]", last, 1, count=1 if is_probability else None)


def compare(model: Episodic, patience: float = PATIENCE) -> Result:
    """The solvers get the states in a random order. Only the reference has the help of the natural one."""
    reference = run_isolated(
        total_values, Pairs.of(model.table), model.terminal, limit=REFERENCE_SECONDS, fork=True
    )
    if isinstance(reference, Failure):
        return Result(Duel(Run("", f"unchecked: the reference {reference.reason}")))
    order = model.random_order()
    model, reference = model.reordered(order), reference[order]
    pairs = Pairs.of(model.table)
    ours = duel.in_fork(_ours, model).judged(reference)
    forms = (("Storm", form) for form in storm_forms(pairs, model.terminal, SOUND))
    sound = duel.fastest_peer(forms, reference, patience)
    # With no reference, the first answer stands, however wrong.
    form = next(storm_forms(pairs, model.terminal, {"topological": storm.METHODS["topological"]}))
    (unsound,) = run_form(form, None, Bar(math.inf, patience))
    unsound = unsound._replace(error=unsound.judged(reference).error, values=None)
    return Result(Duel(ours, sound, patience), unsound)


def results_table(results: Mapping[str, Result], groups: Mapping[str, Mapping[str, object]] = GROUPS) -> str:
    def row(name: str) -> list[str]:
        sound, unsound = result = results[name]
        timed_apart = [duration(sound.ours.build), str(result.lead_with_analysis())]
        error = "" if unsound.failure else f"{unsound.error:.0e}"
        return [name, *sound.cells(), *timed_apart, warm_time(unsound), error]

    rows = []
    for title, names in groups.items():
        *_, mean = duel.rows({name: results[name].sound for name in names})
        with_analysis = duel.mean_lead(results[name].lead_with_analysis() for name in names)
        rows += [*map(row, names), [f"{mean[0]}, {title}", *mean[1:], "", str(with_analysis)]]
    everything = duel.mean_lead(result.sound.lead() for result in results.values())
    with_analysis = duel.mean_lead(result.lead_with_analysis() for result in results.values())
    rows.append(
        ["Geometric mean of all", *[""] * (len(duel.COLUMNS) - 1), str(everything), "", str(with_analysis)]
    )
    added = "jddvi's graph analysis s", "lead with it", "unsound Storm s", "its error"
    return table(("model", *duel.COLUMNS, *added), rows)


def blocks() -> dict[str, str]:
    results = duel.each(
        episodic.SUITE, lambda name: compare(episodic.SUITE[name]()), lambda r: Result(Duel(r))
    )
    return {"total": results_table(results)}


def _ours(model: Episodic) -> Run:
    start_jax()

    def analysed_and_solved() -> float:
        """Of a model whose graph has not been read yet."""
        fresh = jax.block_until_ready(model.mdp(discount=0.5).compress())
        return timed(lambda: jax.block_until_ready(jddvi.solve(fresh.replace(discount=1), tol=TOLERANCE)))[0]

    first, mdp = analysed_and_solved(), model.mdp()
    run = duel.time_ours(lambda: jddvi.solve(mdp, tol=TOLERANCE), "values")
    return run._replace(first=first, build=max(least(analysed_and_solved) - run.warm, 0))
