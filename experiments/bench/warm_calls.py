"""The calls that the benchmark times, for any revision of the package."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import jax
from jax import Array

from examples import inventory as shop
from experiments import episodic, field, workloads
from experiments.bench import average, gradients, growth, horizon, inventory, ours, scale, transformed
from experiments.bench.problems import PROBLEMS, TOLERANCE, load

Call = Callable[[], Any]

_problem = cache(load)


def _mdp(library: Any, name: str) -> Any:
    return ours.builder(library, _problem(name))()


def _solve(library: Any, mdp: Any) -> Call:
    return lambda: library.solve(mdp, tol=TOLERANCE)


def _speed(library: Any, name: str, tol: float | None) -> Call:
    return partial(ours.solver(library, _problem(name)), _mdp(library, name), tol)


def _total(library: Any, name: str) -> Call:
    model = episodic.SUITE[name]()
    model = model.reordered(model.random_order())
    return _solve(library, library.MDP.from_successors(*model.table[:3], 1, terminal=model.terminal))


def _average(library: Any, name: str) -> Call:
    return partial(library.solve_average, _mdp(library, name), tol=TOLERANCE)


def _horizon(library: Any, name: str) -> Call:
    return partial(library.backward_induction, _mdp(library, name), horizon.HORIZON)


def _shocks(library: Any, name: str) -> Call:
    return _solve(library, library.MDP.from_shocks(*getattr(field, name)()))


def _transformed(library: Any, name: str) -> Call:
    jax.config.update("jax_enable_x64", False)
    return partial(transformed.function_of(name, library), transformed.argument_of(name))


def _growth(library: Any, size: tuple[int, int]) -> Call:
    model = workloads.random_sparse(size[0], branching=size[1])
    return _solve(library, library.MDP.from_successors(*model))


def _gradients(library: Any, name: str) -> Call:
    def loss(rewards: Array, mdp: Any) -> Array:
        return library.solve(mdp.replace(rewards=rewards), tol=TOLERANCE).values.mean()

    mdp = _mdp(library, name)
    return partial(jax.jit(jax.value_and_grad(loss)), mdp.rewards, mdp)


def _scale(library: Any, size: tuple[int, int, int]) -> Call:
    rule = partial(scale.rule, scale.Size(*size))
    return _solve(library, library.MDP.from_function(rule, *size[:2], scale.DISCOUNT))


def _inventory(library: Any, shelf_life: int) -> Call:
    grid = shop.state_grid(inventory.MAX_ORDER, shelf_life)
    rule = jax.tree_util.Partial(partial(shop.day, grid), shop.Costs(), shop.demand_probs())
    return _solve(library, library.MDP.from_function(rule, grid.num_states, grid.shape[0], shop.DISCOUNT))


# For each part: the function that prepares a call of a library, and the cases that it takes.
PARTS: dict[str, tuple[Callable[[Any, Any], Call], Iterable[Any]]] = {
    "speed": (partial(_speed, tol=TOLERANCE), PROBLEMS),
    "no-tol": (partial(_speed, tol=None), PROBLEMS),
    "total": (_total, episodic.SUITE),
    "average": (_average, average.MODELS),
    "horizon": (_horizon, horizon.MODELS),
    "shocks": (_shocks, ["household"]),
    "transformed": (_transformed, transformed.CALLS),
    "growth": (_growth, growth.SIZES),
    "gradients": (_gradients, gradients.MODELS),
    "scale": (_scale, [tuple(size) for size in scale.SIZES]),
    "inventory": (_inventory, inventory.SHELF_LIVES),
}
