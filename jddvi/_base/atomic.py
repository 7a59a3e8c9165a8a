"""Writing a file so that it is either whole or untouched."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
_MOST_LINKS = 40


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a draft beside `path`, which takes its place only if the block ends without an error.

    A stream cannot be replaced, so it is written to directly, after what it already holds.
    """
    target = Path(os.path.realpath(path))  # write through a symbolic link
    draft = target.with_name(f".jddvi-{secrets.token_hex(8)}.tmp")
    try:
        with _open_stream(path) if is_stream(path) else _replacing(target, draft) as file:
            yield file
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            error.filename = os.fspath(path)
        raise


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a pipe, a device, or a name such as /dev/stdout for a file that is open."""
    return _descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


@contextmanager
def _replacing(target: Path, draft: Path) -> Iterator[BinaryIO]:
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _open_stream(path: str | os.PathLike[str]) -> BinaryIO:
    descriptor = _descriptor(path)
    if descriptor is None:
        return open(path, "wb")
    if descriptor["process"] not in (None, os.path.basename(os.path.realpath("/proc/self"))):
        return open(path, "ab")
    # Opened afresh, it would have a position of its own, and others who write to it would overwrite this.
    return open(int(descriptor["number"]), "wb", closefd=False)


def _descriptor(path: str | os.PathLike[str]) -> re.Match[str] | None:
    """The file descriptor that `path` leads to. `realpath` would go past it, to the file behind."""
    name = os.fspath(path)
    for _ in range(_MOST_LINKS):
        folder = os.path.realpath(os.path.dirname(name))
        name = os.path.join(folder, os.path.basename(name))
        if (descriptor := _DESCRIPTOR.fullmatch(name)) or not os.path.islink(name):
            return descriptor
        name = os.path.join(folder, os.readlink(name))
    return None
