"""What a caller of `load` says about the ends of episodes, by the labels of the states."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jddvi._base.checks import check_scalar
from jddvi._base.types import Numbers
from jddvi.io.common.labels import as_label, find_labels
from jddvi.io.common.spelling import suggestion

PAYOFF_ADVICE = "To give it a payoff, use --terminal-value (terminal_values= in Python)."


class Endings(NamedTuple):
    """The terminal states, what some of them are worth, and what the others are if that is given."""

    labels: tuple[str, ...]
    values: Mapping[str, float]
    default: float | None
    source: str = "file"

    @classmethod
    def checked(
        cls, terminal: object, terminal_values: Numbers | Mapping[Any, float] | None, minimize: bool
    ) -> "Endings":
        """From the arguments of `load`. Costs become values."""

        def value(number: Numbers, name: str) -> float:
            if np.asarray(number).ndim:
                raise ValueError(f"{name} must be a number, or a dict from labels to numbers.")
            given = float(check_scalar(number, name, np.dtype(float)))
            if np.isnan(given) or given == (-np.inf if minimize else np.inf):
                raise ValueError(f"{name} cannot be {given}. A dead end is {'inf' if minimize else '-inf'}.")
            return -given if minimize else given

        if hasattr(terminal, "columns"):  # it would give its headings
            raise TypeError("terminal takes the labels of states, not a data frame.")
        if isinstance(terminal, str | bytes) or not isinstance(terminal, Iterable):
            terminal = [terminal]
        labels = tuple(map(as_label, terminal))
        if not isinstance(terminal_values, Mapping):
            return cls(
                labels, {}, None if terminal_values is None else value(terminal_values, "terminal_values")
            )
        values = {as_label(k): value(v, f"the terminal value of {k!r}") for k, v in terminal_values.items()}
        return cls((*labels, *values), values, None)

    def mask(self, states: Sequence[str]) -> np.ndarray:
        """Which of the model's states are terminal, as (S,)."""
        mask = np.zeros(len(states), bool)
        mask[self._find(self.labels, states)] = True
        return mask

    def worth(
        self, states: Sequence[str], is_terminal: np.ndarray, stored: np.ndarray | None = None
    ) -> np.ndarray | None:
        """The terminal values (S,). Those that the caller gave replace the `stored` ones."""
        if self.default is not None:
            if not is_terminal.any():
                raise ValueError("terminal_values needs terminal states. Name them with terminal=.")
            return np.full(len(states), self.default)
        if not self.values:
            return stored
        worth = np.zeros(len(states)) if stored is None else stored.astype(float)
        worth[self._find(list(self.values), states)] = list(self.values.values())
        return worth

    def _find(self, labels: Sequence[str], states: Sequence[str]) -> np.ndarray:
        found = find_labels(labels, states) if labels else np.zeros(0, int)
        for i in np.flatnonzero(found < 0)[:1].tolist():
            advice = suggestion(labels[i], states)
            raise ValueError(f"the terminal state {labels[i]!r} is not in the {self.source}.{advice}")
        return found
