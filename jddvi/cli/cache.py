"""The folder in which the command keeps compiled programs between runs."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

MAX_BYTES = 2**28
_JAX_COMPLAINT = "persistent compilation cache"


@contextlib.contextmanager
def persistent_cache() -> Iterator[None]:
    """Switch on JAX's cache for the rest of the process. Trouble with it costs time, and is not reported.

    A folder that JAX's own settings name is left to those.
    """
    if jax.config.jax_compilation_cache_dir or (folder := _usable_folder()) is None:  # type: ignore[attr-defined]
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def show_others(message: Warning | str, *args: Any, **options: Any) -> None:
        if _JAX_COMPLAINT not in str(message):
            return show(message, *args, **options)
        _shrink(folder, 0)  # JAX would never replace an entry that a killed run has left half written

    warnings.showwarning = show_others
    try:
        yield
    finally:
        warnings.showwarning = show
        _shrink(folder, MAX_BYTES)


def _usable_folder() -> Path | None:
    """The entries are code that will be run, so no one else may be able to write them."""
    try:
        folder = platformdirs.user_cache_path("jddvi", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the second if there is no home folder
        return None
    is_private = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if is_private and os.access(folder, os.W_OK) else None


def _shrink(folder: Path, most_bytes: int) -> None:
    """Remove the oldest entries."""
    with contextlib.suppress(OSError):  # another run may be removing them too
        for entry in sorted(folder.glob("*-cache"), key=os.path.getmtime, reverse=True):
            most_bytes -= entry.stat().st_size + 1  # so that an empty one counts too
            if most_bytes < 0:
                entry.unlink()
