"""One run of the command: read, solve, write."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jddvi
from jddvi._base.atomic import atomic_write
from jddvi.cli import plot
from jddvi.cli.arguments import build_parser
from jddvi.cli.report import ProgressLog, results_csv, summary
from jddvi.methods.base import NoControlFormError

CONVERGED, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit code."""
    args = build_parser().parse_args(argv)
    try:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("ignore", jddvi.ConvergenceWarning)  # the summary says it in terms of flags
            return _run(args)
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        cause = "the model does not fit in memory."
    except ValueError as error:
        cause = str(error)
    print(f"jddvi: error: {cause}", file=sys.stderr)
    return BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jddvi: warning: {message}", file=sys.stderr)


def _run(args: argparse.Namespace) -> int:
    _check_destinations(args)
    plot_format = None if args.plot is None else plot.check_format(args.plot)
    reading = {"normalize": args.normalize, "encoding": args.encoding, "decimal": args.decimal}
    endings = {"terminal": args.terminal, "terminal_values": _by_label(args.terminal_value)}
    mdp = jddvi.io.load(args.file, args.discount, minimize=args.minimize, **endings, **reading)

    progress = ProgressLog()
    given = {"method": args.method, "tol": args.tol, "max_steps": args.max_steps}
    options = {name: value for name, value in given.items() if value is not None}
    if args.command == "solve":
        solution = _solve(mdp, progress=progress, **options)
        policy = np.asarray(solution.policy)
    else:
        if args.policy is not None:
            policy = jddvi.io.load_policy(args.policy, mdp, **reading)
        elif mdp.num_actions == 1:
            policy = np.zeros(mdp.num_states, int)
        else:
            raise ValueError(f"{args.file} has {mdp.num_actions} actions, so evaluate needs --policy FILE.")
        solution = jddvi.evaluate(mdp, policy, progress=progress, **options)
    values = np.asarray(solution.values)

    files = {}
    if plot_format:
        files[args.plot] = plot.draw(progress.reports, args.tol, plot_format)
    results = results_csv(mdp, -values if args.minimize else values, policy)
    if args.output is not None:
        files[args.output] = results
    with contextlib.ExitStack() as drafts:  # no file takes its place before all are written
        for path, content in files.items():
            drafts.enter_context(atomic_write(path)).write(content)
    if args.output is None:
        _print_bytes(results)
    print(summary(solution), file=sys.stderr)
    return CONVERGED if solution.converged else NOT_CONVERGED


def _by_label(terminal_values: list[tuple[str, float]]) -> dict[str, float]:
    values: dict[str, float] = {}
    for label, value in terminal_values:
        if values.setdefault(label, value) is not value and values[label] != value:
            raise ValueError(f"--terminal-value gives {label!r} two values, {values[label]} and {value}.")
    return values


def _solve(mdp: jddvi.MDP, **options: Any) -> jddvi.Solution:
    """Solve, with policy iteration around a method that has no control form."""
    try:
        return jddvi.solve(mdp, **options)
    except NoControlFormError:
        options["method"] = jddvi.PolicyIteration(evaluator=options["method"])
        return jddvi.solve(mdp, **options)


def _check_destinations(args: argparse.Namespace) -> None:
    """Find what is wrong with the output paths before the work of a solve is spent."""
    taken = {"the model": args.file, "the policy": getattr(args, "policy", None)}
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


def _is_same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _print_bytes(content: bytes) -> None:
    """Write to standard output as UTF-8, whatever the locale."""
    if not hasattr(sys.stdout, "buffer"):  # as in a notebook
        sys.stdout.write(content.decode())
        return
    try:
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Keep Python's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
