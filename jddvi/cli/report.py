"""What the command prints: the results, the progress and the summary."""

import decimal
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from jddvi import MDP, AverageSolution, Progress, Solution, Status, Trajectory
from jddvi.cli.streams import say
from jddvi.io.common.labels import as_spreadsheet_text, labels_or_numbers
from jddvi.mdp.stored import is_running
from jddvi.solvers.status import remedy

SECONDS_BETWEEN_REPORTS = 5.0


def results_csv(
    mdp: MDP, values: np.ndarray, policy: np.ndarray, columns: Mapping[str, np.ndarray] | None = None
) -> bytes:
    """The table `state,value,action` and more `columns`, after a `period` if the arrays have that axis."""
    columns = columns or {}
    states, names = _names(mdp)
    added = [_numbers(column) for column in columns.values()]

    def rows(values: np.ndarray, policy: np.ndarray) -> Iterator[tuple[str, ...]]:
        has_action = is_running(mdp)  # the action is empty where there is no single one to name
        if policy.ndim == 2:
            has_action &= np.count_nonzero(policy, axis=1) == 1
            policy = policy.argmax(axis=1)
        actions = [names[action] for action in np.where(has_action, policy, -1).tolist()]
        return zip(states, _numbers(values), actions, *added, strict=True)

    header = "state", "value", "action", *columns
    if values.ndim == 1:
        return _csv([header]) + _csv(rows(values, policy))
    periods = (_csv((str(t), *row) for row in rows(values[t], policy[t])) for t in range(len(values)))
    return b"".join([_csv([("period", *header)]), *periods])


def path_csv(mdp: MDP, path: Trajectory) -> bytes:
    """The table `step,state,action,reward`. It stops with the episode, at the state that was reached."""
    states, names = _names(mdp)
    visited = path.states.tolist()
    actions = path.actions.tolist()
    rewards = _numbers(np.asarray(path.rewards))
    last = int(np.count_nonzero(~path.done[:-1]))
    rows = [(str(t), states[visited[t]], names[actions[t]], rewards[t]) for t in range(last)]
    # A transition can end the episode without leading to a state.
    reached = "" if path.done[last] and is_running(mdp)[visited[last]] else states[visited[last]]
    ending = str(last), reached, "", "" if last else rewards[0]
    return _csv([("step", "state", "action", "reward"), *rows, ending])


def _csv(rows: Iterable[Iterable[str]]) -> bytes:
    return "".join([",".join(row) + "\n" for row in rows]).encode()


def _numbers(array: np.ndarray) -> list[str]:
    """Every digit is printed, so the bound holds for the printed values. Adding 0.0 turns -0.0 into 0.0."""
    return list(map(repr, (array + 0.0).tolist()))


def _names(mdp: MDP) -> tuple[list[str], list[str]]:
    """The cells of the states, and those of the actions with an empty one last. A chain names no action."""
    is_chain = mdp.num_actions == 1 and mdp.action_labels is None
    actions = [""] if is_chain else labels_or_numbers(mdp.action_labels, mdp.num_actions)
    return [*map(_cell, labels_or_numbers(mdp.state_labels, mdp.num_states))], [*map(_cell, actions), ""]


def _cell(label: str) -> str:
    """Quote what any spreadsheet may split at. The `csv` module would leave a carriage return bare."""
    text = as_spreadsheet_text(label)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def summary(solution: Solution | AverageSolution, result: str = "", finding: str = "") -> str:
    """The `result` comes before its bound, and a `finding` before the advice."""
    status, state = Status(int(solution.status)), f"{result}{_describe(solution)}."
    if isinstance(solution, Solution) and solution.rescued:
        state += " The method stalled or diverged, so damped value iteration took over."
    if status == Status.CONVERGED:
        return f"converged: {state}"
    advice = remedy(status, solution.error_bound.dtype, flags=True, is_average=hasattr(solution, "gain"))
    return f"not converged ({status.name}): {state} {finding}{advice}"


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


def _describe(stage: Progress | Solution | AverageSolution) -> str:
    return (
        f"error bound {round_up(float(stage.error_bound))} at step {int(stage.num_steps):,} "
        f"({int(stage.num_matvecs):,} matrix-vector products)"
    )


def round_up(bound: float) -> str:
    """Three digits of a bound, which must still be one."""
    return f"{float(decimal.Context(prec=3, rounding=decimal.ROUND_UP).create_decimal(bound)):.3g}"
