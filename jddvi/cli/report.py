"""What the command prints: the results, the progress and the summary."""

import decimal
import re
import time
from collections.abc import Callable

import numpy as np

from jddvi import MDP, Progress, Solution, Status
from jddvi.cli.streams import say
from jddvi.drivers.solution import remedy
from jddvi.io.labels import as_spreadsheet_text, labels_or_numbers

SECONDS_BETWEEN_REPORTS = 5.0


def results_csv(mdp: MDP, values: np.ndarray, policy: np.ndarray) -> bytes:
    """The table `state,value,action`. The action is empty where there is no single one to name."""
    has_action = np.full(mdp.num_states, mdp.num_actions > 1 or mdp.action_labels is not None)
    if mdp.terminal is not None:
        has_action &= ~np.asarray(mdp.terminal)
    if policy.ndim == 2:
        has_action &= np.count_nonzero(policy, axis=1) == 1
        policy = policy.argmax(axis=1)
    states = map(_cell, labels_or_numbers(mdp.state_labels, mdp.num_states))
    names = [*map(_cell, labels_or_numbers(mdp.action_labels, mdp.num_actions)), ""]
    actions = [names[action] for action in np.where(has_action, policy, -1)]

    # Every digit is printed, so the bound holds for the printed values. Adding 0.0 turns -0.0 into 0.0.
    rows = zip(states, (values + 0.0).tolist(), actions, strict=True)
    return "".join(["state,value,action\n", *(f"{s},{value!r},{a}\n" for s, value, a in rows)]).encode()


def _cell(label: str) -> str:
    """Quote what any spreadsheet may split at. The `csv` module would leave a carriage return bare."""
    text = as_spreadsheet_text(label)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def summary(solution: Solution) -> str:
    status = Status(int(solution.status))
    rescue = (
        " The method stalled or diverged, so damped value iteration took over." if solution.rescued else ""
    )
    if status == Status.CONVERGED:
        return f"converged: {_describe(solution)}.{rescue}"
    advice = remedy(status, solution.error_bound.dtype, flags=True)
    return f"not converged ({status.name}): {_describe(solution)}.{rescue} {advice}"


class ProgressLog:
    """Keeps each report for the plot, and prints one now and then, so that a short solve stays quiet."""

    def __init__(self, on_pause: Callable[[], None]) -> None:
        self._on_pause = on_pause
        self.reports: list[Progress] = []
        self._last_printed = time.monotonic()

    def __call__(self, report: Progress) -> None:
        self._on_pause()
        self.reports.append(report)
        if not report.finished and time.monotonic() - self._last_printed >= SECONDS_BETWEEN_REPORTS:
            say(f"solving: {_describe(report)}")
            self._last_printed = time.monotonic()


def _describe(stage: Progress | Solution) -> str:
    return (
        f"error bound {_round_up(float(stage.error_bound))} at step {int(stage.num_steps):,} "
        f"({int(stage.num_matvecs):,} matrix-vector products)"
    )


def _round_up(bound: float) -> str:
    """Three digits of a bound, which must still be one."""
    return f"{float(decimal.Context(prec=3, rounding=decimal.ROUND_UP).create_decimal(bound)):.3g}"
