"""jddvi in the race. `library` is the package, or an earlier revision of it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jddvi
from experiments.bench.forms import Build, Form
from experiments.bench.isolated import start_jax
from experiments.bench.problems import Problem, is_dense


def builder(library: Any, problem: Problem) -> Build:
    """The call that builds the model, or the stacked batch."""
    start_jax()
    if problem.imported:
        ddp = problem.pairs[0].quantecon()
        return lambda: jax.block_until_ready(library.io.from_quantecon(ddp))
    models, constructors = problem.models, library.MDP
    dense = is_dense(models[0])

    def build() -> Any:
        mdps = [
            constructors.from_dense(*m[1:]) if dense else constructors.from_successors(*m) for m in models
        ]
        return jax.block_until_ready(jax.tree.map(lambda *x: jnp.stack(x), *mdps) if mdps[1:] else mdps[0])

    return build


def solver(library: Any, problem: Problem, method: Any = None) -> Callable[[Any, float | None], Any]:
    def solve(mdp: Any, tol: float | None) -> Any:
        if mdp.num_actions == 1:
            return library.evaluate(mdp, np.zeros(mdp.num_states, int), method=method, tol=tol)
        return library.solve(mdp, method=method, tol=tol)

    run = solve if len(problem.models) == 1 else jax.jit(jax.vmap(solve, (0, None)))

    def finished(mdp: Any, tol: float | None) -> Any:
        solution = run(mdp, tol)
        solution.values.block_until_ready()
        return solution

    return finished


def forms(make_method: Callable[[], Any], problem: Problem) -> Iterator[Form]:
    yield Form(
        lambda: builder(jddvi, problem),
        {"": solver(jddvi, problem, make_method())},
        lambda solution: (np.asarray(solution.values), int(np.sum(solution.num_matvecs))),
        uses_jax=True,
        least_bytes=least_bytes,
    )


def least_bytes(mdp: Any, solution: Any) -> int:
    """Of one pass over the model for each step, in the form that is solved."""
    solved = mdp if np.ndim(mdp.discount) else mdp.compress()
    return int(sum(leaf.nbytes for leaf in jax.tree.leaves(solved)) * np.mean(solution.num_steps))
