"""One run of the command: read, solve, write."""

import argparse
import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jddvi
from jddvi.cli import exit_codes, interrupts, output, plot
from jddvi.cli.arguments import build_parser
from jddvi.cli.cache import persistent_cache
from jddvi.cli.report import ProgressLog, results_csv, summary
from jddvi.cli.streams import say
from jddvi.io.endings import Endings
from jddvi.io.files import read_model
from jddvi.io.options import Options
from jddvi.mdp.model import allowed_pairs
from jddvi.methods.base import NoControlFormError


def run(argv: Sequence[str] | None) -> int:
    """Return the exit code of a solve. `failures.py` deals with what is raised."""
    args = build_parser().parse_args(argv)
    # Inside another program, JAX's settings are that program's.
    cache = persistent_cache() if argv is None and not args.no_cache else contextlib.nullcontext()
    with jax.enable_x64(True), warnings.catch_warnings(), cache:
        warnings.simplefilter("ignore", jddvi.ConvergenceWarning)  # the summary says it in terms of flags
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    output.check_destinations(args)
    plot_format = None if args.plot is None else plot.check_format(args.plot)
    mdp = _read_model(args)
    policy = _read_policy(args, mdp) if args.command == "evaluate" else None

    given = {"method": args.method, "tol": args.tol, "max_steps": args.max_steps}
    options = {name: value for name, value in given.items() if value is not None}
    with interrupts.kept_out_of_jax() as raise_if_interrupted:
        progress = ProgressLog(on_pause=raise_if_interrupted)
        if policy is None:
            solution = _solve(mdp, progress=progress, **options)
            policy = np.asarray(solution.policy)
        else:
            solution = jddvi.evaluate(mdp, policy, progress=progress, **options)
        values = np.asarray(solution.values)

    contents = {args.output: results_csv(mdp, -values if args.minimize else values, policy)}
    if plot_format:
        contents[args.plot] = plot.draw(progress.reports, args.tol, plot_format)
    output.write(contents)
    say(summary(solution))
    return exit_codes.CONVERGED if solution.converged else exit_codes.NOT_CONVERGED


def _read_model(args: argparse.Namespace) -> jddvi.MDP:
    endings = Endings.checked(args.terminal, _by_label(args.terminal_value), args.minimize)
    options = Options(
        args.discount, endings, args.normalize, args.minimize, args.encoding, args.decimal, in_float64=True
    )
    return read_model(args.file, args.rewards, options)


def _by_label(terminal_values: list[tuple[str, float]]) -> dict[str, float]:
    values: dict[str, float] = {}
    for label, value in terminal_values:
        if values.setdefault(label, value) is not value and values[label] != value:
            raise ValueError(f"--terminal-value gives {label!r} two values, {values[label]} and {value}.")
    return values


def _read_policy(args: argparse.Namespace, mdp: jddvi.MDP) -> np.ndarray:
    if args.policy is not None:
        return jddvi.io.load_policy(
            args.policy, mdp, normalize=args.normalize, encoding=args.encoding, decimal=args.decimal
        )
    allowed = allowed_pairs(mdp)
    has_choice = allowed.sum(axis=1) > 1
    if np.any(has_choice if mdp.terminal is None else has_choice & ~np.asarray(mdp.terminal)):
        raise ValueError(f"{args.file} has {mdp.num_actions} actions, so evaluate needs --policy FILE.")
    return allowed.argmax(axis=1)


def _solve(mdp: jddvi.MDP, **options: Any) -> jddvi.Solution:
    """Solve, with policy iteration around a method that has no control form."""
    try:
        return jddvi.solve(mdp, **options)
    except NoControlFormError:
        options["method"] = jddvi.PolicyIteration(evaluator=options["method"])
        return jddvi.solve(mdp, **options)
