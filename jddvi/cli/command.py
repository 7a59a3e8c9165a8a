"""One run of the command: read, solve, write."""

import argparse
import contextlib
import warnings
from collections.abc import Sequence

import jax
import numpy as np

import jddvi
from jddvi.cli import answers, exit_codes, inputs, interrupts, output, plot, report
from jddvi.cli.arguments import build_parser
from jddvi.cli.cache import persistent_cache
from jddvi.cli.combinations import check_combination
from jddvi.cli.streams import say


def run(argv: Sequence[str] | None) -> int:
    """Return the exit code of a solve. `failures.py` deals with what is raised."""
    args = build_parser().parse_args(argv)
    # Inside another program, JAX's settings are that program's.
    cache = persistent_cache() if argv is None and not args.no_cache else contextlib.nullcontext()
    with jax.enable_x64(True), warnings.catch_warnings(), cache:
        warnings.simplefilter("ignore", jddvi.ConvergenceWarning)  # the summary says it in terms of flags
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    check_combination(args)
    output.check_destinations(args)
    plot_format = None if args.plot is None else plot.check_format(args.plot)
    mdp = inputs.model(args)
    policy, start = inputs.policy(args, mdp), inputs.start(args, mdp)
    final_values = inputs.final_values(args, mdp)

    with interrupts.watched(), interrupts.kept_out_of_jax() as raise_if_interrupted:
        progress = report.ProgressLog(on_pause=raise_if_interrupted)
        if args.command == "simulate" and policy is not None:
            answer = answers.Answer(np.zeros(0), policy)
        elif args.horizon is not None:
            answer = answers.finite_horizon(args, mdp, policy, final_values)
        else:
            answer = (answers.average if args.average else answers.cumulative)(args, mdp, policy, progress)
        raise_if_interrupted()
        if args.stationary:
            answer = answers.with_stationary(answer, mdp, start)
        if args.command == "simulate" and start is not None:  # it requires --start
            table = report.path_csv(mdp, answers.path(args, mdp, answer.policy, start))
        else:
            table = report.results_csv(mdp, answer.values, answer.policy, answer.columns)

    contents = {args.output: table}
    if plot_format:
        subject = "the gain" if args.average else "any value"
        contents[args.plot] = plot.draw(progress.reports, args.tol, plot_format, subject)
    output.write(contents)
    if answer.summary:
        say(answer.summary)
    return exit_codes.CONVERGED if answer.converged else exit_codes.NOT_CONVERGED
