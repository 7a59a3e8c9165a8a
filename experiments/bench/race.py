"""All solvers on one problem."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import numpy as np

import jddvi
from experiments.bench import ours, peers, storm
from experiments.bench.forms import Form
from experiments.bench.isolated import Failure, run_isolated
from experiments.bench.problems import Problem
from experiments.bench.reference import optimal_values
from experiments.bench.runs import Bar, Run, run_form

Solver = Callable[[Problem], Iterator[Form]]
Race = dict[str, list[Run]]  # by solver

DEFAULT = "jddvi"
OTHER_METHODS: dict[str, Solver] = {
    "jddvi DDVI(rank=1)": partial(ours.forms, lambda: jddvi.DDVI(rank=1)),
    "jddvi VI": partial(ours.forms, jddvi.VI),
}
PEERS: dict[str, Solver] = {
    "QuantEcon": peers.quantecon,
    "Storm": storm.forms,
    "mdpsolver": peers.mdpsolver,
    "jaxdp": peers.jaxdp,
    "pymdptoolbox": peers.pymdptoolbox,
}
# The limit of a solve until some peer has ended. If none does, all start again with the next.
PATIENCE = 6, 30
REFERENCE_SECONDS = 120


def race(problem: Problem, others: Mapping[str, Solver], rivals: Mapping[str, Solver] = PEERS) -> Race:
    """The default, its rivals, and `others`, which meet the same cut-off but do not set it."""
    (ours_form,) = ours.forms(lambda: None, problem)
    (default,) = run_form(ours_form, None, Bar(math.inf, PATIENCE[-1]))
    reference = run_isolated(_reference, problem, default.values, limit=REFERENCE_SECONDS, fork=True)
    if isinstance(reference, Failure):
        return {DEFAULT: [Run("", default.failure or f"unchecked: the reference {reference.reason}")]}

    results: Race = {DEFAULT: [default.judged(reference)]}
    fastest_form = None  # of a peer, with only its best setting
    for patience in PATIENCE:
        bar = Bar(math.inf, patience)
        for name, solver in rivals.items():
            results[name] = []
            for form in solver(problem):
                runs = run_form(form, reference, bar)
                results[name] += runs
                if (best := fastest(runs)).warm < bar.best:
                    fastest_form = name, form._replace(settings={best.setting: form.settings[best.setting]})
                bar = bar.after(results[name])
        if math.isfinite(bar.best):
            break
    # A shared machine has slow spells, which may have hit either side.
    for name, form in ((DEFAULT, ours_form), fastest_form) if fastest_form else ():
        results[name] += run_form(form, reference, Bar(math.inf, PATIENCE[-1]))
    for name, solver in others.items():
        results[name] = [run for form in solver(problem) for run in run_form(form, reference, bar)]
    return {name: runs for name, runs in results.items() if runs}


def fastest(runs: Iterable[Run]) -> Run:
    """If all failed, the last one that was cut off, whose limit was the tightest; or else the last."""
    return min(reversed(list(runs)), key=lambda run: (run.warm, not (run.failure or "").startswith("over")))


def _reference(problem: Problem, guess: np.ndarray | None) -> np.ndarray:
    shape = len(problem.models), len(problem.models[0].rewards)
    guesses = guess.reshape(shape) if guess is not None and np.isfinite(guess).all() else np.zeros(shape)
    return np.concatenate([optimal_values(*each) for each in zip(problem.pairs, guesses, strict=True)])
