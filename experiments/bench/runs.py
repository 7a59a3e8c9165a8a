"""Timing the settings of one form, each cut off once it cannot be the fastest."""

import math
from typing import Any, NamedTuple

import numpy as np

from experiments.bench.forms import Form, Solve
from experiments.bench.isolated import Failure, allow, peak_bytes, run_isolated
from experiments.bench.problems import TOLERANCE
from experiments.bench.reference import MOST_ERROR
from experiments.bench.timing import least, timed

MARGIN, GRACE_SECONDS = 1.3, 0.2  # for noise, and for a first call's cold caches
BUILD_SECONDS, COMPILE_SECONDS = 90, 6
LONG_SECONDS = 2  # a solve this long gains nothing from warm caches
CLOSE, COLD_SECONDS = 2, 0.03  # a first call within this factor of the best, plus these seconds, is repeated
ATTEMPTS = 3


class Run(NamedTuple):
    """Times are in seconds."""

    setting: str
    failure: str | None = None
    build: float = math.nan
    first: float = math.nan
    warm: float = math.inf
    added_bytes: int = 0
    products: int | None = None
    error: float = math.nan
    values: np.ndarray | None = None
    least_bytes: int = 0

    def judged(self, reference: np.ndarray) -> "Run":
        """With the error in place of the values. A wrong answer has no warm time."""
        if self.values is None:
            return self
        run = self._replace(error=float(np.abs(self.values - reference).max()), values=None)
        return (
            run if run.error <= MOST_ERROR else run._replace(failure=f"off by {run.error:.0e}", warm=math.inf)
        )


class Bar(NamedTuple):
    """What a setting has to beat."""

    best: float  # the least warm time of a peer so far
    patience: float  # the limit of a solve while there is none

    def limit(self) -> float:
        return MARGIN * self.best + GRACE_SECONDS if math.isfinite(self.best) else self.patience

    def deserves_repeats(self, seconds: float) -> bool:
        return seconds < min(LONG_SECONDS, CLOSE * self.best + COLD_SECONDS)

    def after(self, runs: list[Run]) -> "Bar":
        return self._replace(best=min(self.best, *(run.warm for run in runs)))


def run_form(form: Form, reference: np.ndarray | None, bar: Bar) -> list[Run]:
    """One run for each setting. Without a reference, they keep their values and are yet to be judged."""
    runs = run_isolated(_build_and_run, form, reference, bar, limit=BUILD_SECONDS, fork=True)
    return [Run(name, runs.reason) for name in form.settings] if isinstance(runs, Failure) else runs


def _build_and_run(form: Form, reference: np.ndarray | None, bar: Bar) -> list[Run]:
    build = form.prepare()
    bytes_before = peak_bytes()
    build_seconds, model = timed(build)
    allow(None)  # from here on, each solve has its own limit
    runs = []
    for name, solve in form.settings.items():
        run = _run_setting(form, solve, model, reference, bar)
        added_bytes = max(run.added_bytes, peak_bytes()) - bytes_before
        runs.append(run._replace(setting=name, build=build_seconds, added_bytes=added_bytes))
        bar = bar.after(runs)
    return runs


def _run_setting(form: Form, solve: Solve, model: Any, reference: np.ndarray | None, bar: Bar) -> Run:
    """A stopping rule that proves nothing gets tighter tolerances, until its answer is right."""

    def attempt(tolerance: float) -> Run:
        args = form, solve, model, tolerance, reference, bar
        # A fork can be cut off without losing the model, and leaves it as it was.
        run = _solve(*args) if form.uses_jax else run_isolated(_solve, *args, limit=BUILD_SECONDS, fork=True)
        return Run("", run.reason) if isinstance(run, Failure) else run

    tolerance = TOLERANCE
    run = attempt(tolerance)
    for _ in range(ATTEMPTS - 1):
        if not MOST_ERROR < run.error < math.inf:
            break
        tolerance *= 0.8 * TOLERANCE / run.error
        run = attempt(tolerance)
    if form.remembers and bar.deserves_repeats(run.warm):
        run = run._replace(warm=min(run.warm, least(lambda: attempt(tolerance).warm)))
    return run


def _solve(
    form: Form, solve: Solve, model: Any, tolerance: float, reference: np.ndarray | None, bar: Bar
) -> Run:
    allow(bar.limit() + COMPILE_SECONDS * form.uses_jax)
    first, result = timed(solve, model, tolerance)
    allow(BUILD_SECONDS)
    values, products = form.read(result)
    run = Run("", first=first, warm=first, products=products, values=np.ravel(values))
    run = run if reference is None else run.judged(reference)
    if not run.failure and not form.remembers and (form.uses_jax or bar.deserves_repeats(first)):
        run = run._replace(warm=min(first, least(lambda: timed(solve, model, tolerance)[0])))
    run = run._replace(added_bytes=peak_bytes())
    return run._replace(least_bytes=form.least_bytes(model, result)) if form.least_bytes else run
