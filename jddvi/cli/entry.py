"""Where the command starts. It imports as little as it can before Ctrl-C is taken care of."""

import contextlib
from collections.abc import Sequence

from jddvi.cli import exit_codes, interrupts


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit code.

    With the process's arguments it is the program, and Ctrl-C ends the process at once.
    """
    try:
        with interrupts.ending_the_process() if argv is None else contextlib.nullcontext():
            from jddvi.cli.failures import run_guarded

            return run_guarded(argv)
    except KeyboardInterrupt:
        return exit_codes.INTERRUPTED
