"""Warnings and errors as the command's user sees them: one line each, and no traceback."""

import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from jddvi.cli import exit_codes, interrupts
from jddvi.cli.streams import say

_OUT_OF_MEMORY = ("resource_exhausted", "out of memory", "bad_alloc", "cannot allocate memory")


def run_guarded(argv: Sequence[str] | None) -> int:
    """Run the command, and return its exit code."""
    is_own_process = argv is None and "jax" not in sys.modules and gc.isenabled()
    try:
        with interrupts.kept_out_of_jax(), _never_collected() if is_own_process else nullcontext():
            from jddvi.cli.command import run  # importing JAX can fail too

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


@contextmanager
def _never_collected() -> Iterator[None]:
    """Modules last as long as the program. Searching them for garbage would take a sixth of a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _describe(error: Exception) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, OSError | ValueError) and not text.startswith("RESOURCE_EXHAUSTED"):
        return text
    if isinstance(error, ImportError) and "jddvi[" in text:  # it names the extra to install
        return text
    if isinstance(error, MemoryError) or any(sign in text.lower() for sign in _OUT_OF_MEMORY):
        return "the model does not fit in memory."
    first_line = text.strip().partition("\n")[0]
    return f"unexpected {type(error).__name__}: {first_line} (PYTHONDEVMODE=1 shows the traceback)"
