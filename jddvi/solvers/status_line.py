"""A line on stderr that tells how a long computation is going."""

import math
import sys
import time

import jax

# A terminal's line is redrawn in place. A log keeps every line, so it gets fewer.
SECONDS_ON_TERMINAL, SECONDS_IN_LOG = 0.1, 5.0


class StatusLine:
    """Shows the first and the last text that it is given, and those between now and then."""

    def __init__(self) -> None:
        self._shown_at, self._width = -math.inf, 0

    def show(self, text: str, *, last: bool) -> None:
        on_terminal = sys.stderr.isatty()
        pause = SECONDS_ON_TERMINAL if on_terminal else SECONDS_IN_LOG
        if not last and time.monotonic() - self._shown_at < pause:
            return
        if on_terminal:
            text, self._width = "\r" + text.ljust(self._width), len(text)
        if jax.process_index() == 0:
            print(text, end="\n" if last or not on_terminal else "", file=sys.stderr, flush=True)
        self._shown_at = -math.inf if last else time.monotonic()
