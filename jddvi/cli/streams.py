"""Standard output and standard error, which may be closed, full or not text files at all."""

import contextlib
import errno
import io
import os
import select
import sys
from typing import Any, TextIO


def say(message: str, end: str = "\n") -> None:
    """Write to standard error. A message that no one can read is no reason to fail."""
    encoding = getattr(sys.stderr, "encoding", None) or "utf-8"
    with contextlib.suppress(OSError, ValueError):
        _write(sys.stderr, (message + end).encode(encoding, "backslashreplace"), encoding)


def print_bytes(content: bytes) -> None:
    """Write UTF-8 to standard output, whatever the locale."""
    try:
        _write(sys.stdout, content, "utf-8")
    except BrokenPipeError:
        pass  # the reader, such as `head`, has seen enough
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), "standard output") from None


def _write(stream: TextIO | None, content: bytes, encoding: str) -> None:
    if stream is None:
        raise OSError(errno.EBADF, os.strerror(errno.EBADF))
    if not isinstance(stream, io.TextIOWrapper):  # as in a notebook
        print(content.decode(encoding), end="", file=stream)
        return
    # Past Python's buffer, where what cannot be written would fail again at exit, and change the exit code.
    stream.flush()
    raw: Any = getattr(stream.buffer, "raw", stream.buffer)
    rest = memoryview(content)
    while rest:
        if (written := raw.write(rest)) is None:  # a pipe that does not block is full
            select.select([], [raw], [])
        rest = rest[written or 0 :]
