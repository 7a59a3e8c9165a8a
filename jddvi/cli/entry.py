"""Where the command starts, and how it ends whatever goes wrong. Nothing here may import JAX."""

import contextlib
import sys
import warnings
from collections.abc import Sequence

from jddvi.cli import exit_codes, interrupts
from jddvi.cli.streams import say

_OUT_OF_MEMORY = ("resource_exhausted", "out of memory", "bad_alloc", "cannot allocate memory")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit code.

    With the process's arguments it is the program, and Ctrl-C ends the process at once.
    """
    try:
        with interrupts.ending_the_process() if argv is None else contextlib.nullcontext():
            return _run(argv)
    except KeyboardInterrupt:
        return exit_codes.INTERRUPTED


def _run(argv: Sequence[str] | None) -> int:
    try:
        from jddvi.cli.command import run  # takes a second, so Ctrl-C must be taken care of by now

        with warnings.catch_warnings():
            # They are part of the command's messages, whatever Python was told to do with warnings.
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"jddvi: warning: {message}")
            return run(argv)
    except BrokenPipeError:
        return exit_codes.CLOSED_PIPE
    except Exception as error:
        if sys.flags.dev_mode:
            sys.excepthook(type(error), error, error.__traceback__)
        cause = _describe(error)
    say(f"jddvi: error: {cause}")  # out here, the memory that the traceback held is free again
    return exit_codes.FAILED


def _describe(error: Exception) -> str:
    text = str(error)
    is_from_user = isinstance(error, OSError | ValueError) and not text.startswith("RESOURCE_EXHAUSTED")
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if is_from_user:
        return text
    if isinstance(error, MemoryError) or any(sign in text.lower() for sign in _OUT_OF_MEMORY):
        return "the model does not fit in memory."
    first_line = text.strip().partition("\n")[0]
    return f"unexpected {type(error).__name__}: {first_line} (PYTHONDEVMODE=1 shows the traceback)"
