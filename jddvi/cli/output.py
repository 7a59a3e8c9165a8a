"""Where the results and the plot go."""

import argparse
import contextlib
import os
import stat
from collections.abc import Mapping

from jddvi._base.atomic import atomic_write, is_stream
from jddvi._base.warning import warn
from jddvi.cli import interrupts
from jddvi.cli.streams import print_bytes
from jddvi.io.sheets.formats import WORKBOOK_SUFFIXES


def check_destinations(args: argparse.Namespace) -> None:
    """Find what is wrong with the output paths before the work of a solve is spent."""
    taken = {"the model": args.file, "the rewards": args.rewards, "the policy": args.policy}
    taken |= {"the discounts": args.discounts, "the final values": args.final_values}
    for flag, path in (("--output", args.output), ("--plot", args.plot)):
        if path is None:
            continue
        if not os.path.basename(path) or os.path.isdir(path):
            raise ValueError(f"{flag} needs the name of a file, but {path!r} is a folder.")
        if not os.path.isdir(folder := os.path.dirname(path) or "."):
            raise ValueError(f"{flag} {path}: there is no folder {folder!r}.")
        for role, other in taken.items():
            if other is not None and _is_same_file(path, other):
                raise ValueError(f"{flag} {path} would overwrite {role}.")
        taken["the results"] = path
    if args.output and args.output.lower().endswith((*WORKBOOK_SUFFIXES, ".parquet")):
        warn(
            f"--output {args.output}: the file will hold CSV, whatever its name. End the name in .csv, so "
            "that other programs can open it."
        )


def write(contents: Mapping[str | None, bytes]) -> None:
    """Write each content to its path, where None is standard output. Ctrl-C leaves no file half written."""
    contents = {_as_stream(path): content for path, content in contents.items()}
    files = {path: content for path, content in contents.items() if path and not is_stream(path)}
    # No file takes its place before all are written.
    with interrupts.postponed(), contextlib.ExitStack() as drafts:
        for name, content in files.items():
            draft = drafts.enter_context(atomic_write(name))
            draft.write(content)
            draft.flush()
    for path, content in contents.items():
        if path not in files:
            _write_stream(path, content)


def _write_stream(path: str | None, content: bytes) -> None:
    # A pipe or a terminal may keep a writer waiting for ever, so there Ctrl-C must work at once.
    with interrupts.postponed() if _is_regular(path or 1) else contextlib.nullcontext():
        if path is None:
            print_bytes(content)
        else:
            with atomic_write(path) as stream:
                stream.write(content)


def _as_stream(path: str | None) -> str | None:
    """With `-o log >> log`, a new file would lose both what the log held and the messages that follow."""
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if path and os.path.samestat(os.stat(path), os.fstat(descriptor)) and not is_stream(path):
                return f"/dev/fd/{descriptor}"
    return path


def _is_regular(file: str | int) -> bool:
    try:
        return stat.S_ISREG(os.stat(file).st_mode)
    except OSError:
        return False


def _is_same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return _is_regular(first) and os.path.samefile(first, second)  # a terminal can be read and written
    return os.path.realpath(first) == os.path.realpath(second)
