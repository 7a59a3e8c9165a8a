"""Errors and warnings that say which file, and which of its lines, they are about."""

import contextvars
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from jddvi._base import warning

_MAX_LINES_LISTED = 6
_prefix = contextvars.ContextVar("prefix", default="")


@contextmanager
def about(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's name on every `ValueError`, and on every warning from `warn`."""
    token = _prefix.set(f"{os.fspath(path)}: ")
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{_prefix.get()}{error}") from None
    finally:
        _prefix.reset(token)


@contextmanager
def library_errors(subject: str) -> Iterator[None]:
    """Make a `ValueError` of whatever a parser raises. A panic of Rust is not even an `Exception`."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:
        cause = str(error).strip().partition("\n")[0].removesuffix(".")
        raise ValueError(f"{subject}: {cause or type(error).__name__}.") from None


def warn(message: str) -> None:
    """Warn about the file that is being read."""
    warning.warn(f"{_prefix.get()}{message}")


def name_lines(lines: np.ndarray, unit: str) -> str:
    """'line 4', or 'rows 4, 7'."""
    lines = np.unique(lines)
    listed = ", ".join(map(str, lines[:_MAX_LINES_LISTED]))
    more = f" and {len(lines) - _MAX_LINES_LISTED} more" if len(lines) > _MAX_LINES_LISTED else ""
    return f"{unit}{'' if len(lines) == 1 else 's'} {listed}{more}"
