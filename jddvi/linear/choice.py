"""Which linear solver suits a model. Its graph decides before the solve is compiled, if it can be read."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from jddvi._base.numerics import is_concrete, to_device
from jddvi.graph.order import Order, elimination_order, sweep_order
from jddvi.linear.base import LinearSolver
from jddvi.linear.dense import DenseElimination
from jddvi.linear.fallback import Fallback
from jddvi.linear.iteration import Iteration
from jddvi.linear.ordered import OrderedRows
from jddvi.linear.sparse import SparseElimination
from jddvi.mdp import MDP
from jddvi.mdp.structure import memo_of
from jddvi.transitions import Storage
from jddvi.transitions.base import listed_width, row_matrix

# Work counts the entries that an elimination touches, at a few nanoseconds each.
PRODUCT_WORK = 1 / 4  # for each entry of a product
FEW_ACTIONS = 4  # with more, an iteration's backups cost more than its products
SMALL, MODEST = 64, 256  # states that are eliminated, however wide: for each policy of a search, and once
MOST_WORK, MOST_FILL = 2e9, 2**25  # where the iteration fails
TRIAL_PRODUCTS, TRIAL_FILL = 200, 2**19  # are risked on an elimination whose cost is not known
LEAST_DEPTH, LEAST_HORIZON = 500, 4000  # with a discount: in states, and as 1/(1 − γ)
MOST_ENTRIES = 2**26  # of the rows that are listed


class Analysis(NamedTuple):
    """What the graph of a model with these `rewards` says. It stays with the model's storage form."""

    rewards: Array | None
    allowed: np.ndarray  # by pair, or one True for all
    order: Order
    places: list[Array]  # the state in each place of the order, and the place of each state
    rows: OrderedRows | None
    has_tried_rows: bool


def linear_solver(
    mdp: MDP, solved: Storage, *, mixes: bool, searches: bool, improves: bool = False, wasted: int = 0
) -> LinearSolver:
    """For the chain of any policy, which `mixes` actions or not. If it `searches`, it solves many of them.

    `solved` has the model's transitions in the form that is solved, which may have a sink as one more state.
    If it `improves` the policy of a total reward, an iteration also pays for many backups. One that has
    `wasted` some products gives way to an elimination that costs no more.
    """
    size, most_dense = solved.num_states, SMALL if searches else MODEST
    if size <= SMALL and solved.devices is None:
        return DenseElimination()
    entries = size * listed_width(solved) * (solved.num_actions if mixes else 1)
    product_work = np.float32(PRODUCT_WORK * entries)
    has_loops = _has_scalar_loops(solved) and entries <= MOST_ENTRIES
    analysis = _analysis(mdp, with_rows=False) if has_loops else None
    if analysis is not None:
        order, places = analysis.order, analysis.places
        if size > len(order.states):
            places = to_device([np.append(x, np.int32(size - 1)) for x in places])
        # A power of 2 lets models of one size share their programs.
        fill = 1 << max(int(order.fill), 8 * size).bit_length()
        sparse = SparseElimination(places[0], places[1], np.float32(np.inf), fill)
        is_affordable = order.work <= MOST_WORK and order.fill <= MOST_FILL + 4 * entries
        backups = max(1, solved.num_actions / FEW_ACTIONS) if improves else 1
        is_cheaper = _is_narrow(order, float(product_work) * backups)
        if is_affordable and (is_cheaper or order.work < wasted * product_work):
            return sparse

    if size <= most_dense and solved.devices is None:
        return DenseElimination()
    if has_loops and analysis is None:
        most_work = np.float32(max(MODEST**3 / 3, TRIAL_PRODUCTS * float(product_work)))
        trial = SparseElimination(None, None, most_work, TRIAL_FILL + entries)
        return Fallback(trial, product_work, may_not_fit=True)
    if analysis is not None and is_affordable and not searches:  # a search has its bound, and needs no help
        return Fallback(sparse.replace(most_work=np.float32(2 * order.work)), product_work, may_not_fit=False)
    return Iteration()


def direct_solver(mdp: MDP, solved: Storage, *, mixes: bool) -> LinearSolver | None:
    """Elimination for a discounted model, if its chains are so long and narrow that it beats deflation."""
    if solved.num_states < LEAST_DEPTH or not is_concrete(mdp.discount):
        return None
    if 1 - np.asarray(mdp.discount) > 1 / LEAST_HORIZON or not _has_scalar_loops(solved):
        return None
    analysis = _analysis(mdp, with_rows=False)
    if analysis is None or analysis.order.depth < LEAST_DEPTH:
        return None
    solver = linear_solver(mdp, solved, mixes=mixes, searches=True)
    return solver if solver.is_exact is True else None


def ordered_rows(mdp: MDP) -> OrderedRows | None:
    """The rows in the order of a sweep, if the model is acyclic or nearly so."""
    is_small = mdp.transitions.num_states <= SMALL
    if is_small or mdp.stored_discounts is not None or not _has_scalar_loops(mdp.transitions):
        return None
    analysis = _analysis(mdp, with_rows=True)
    return None if analysis is None else analysis.rows


def _is_narrow(order: Order, product_work: float) -> bool:
    """Whether elimination beats an iteration, which needs several products for each step of the depth."""
    return order.work <= 4 * order.depth * product_work


def _analysis(mdp: MDP, *, with_rows: bool) -> Analysis | None:
    memo, rewards = memo_of(mdp), mdp.stored_rewards
    transitions = mdp.transitions if memo is None or memo.structure is None else memo.structure.transitions
    pairs = transitions.num_states * transitions.num_actions
    if not is_concrete(transitions) or pairs > MOST_ENTRIES:
        return None
    if not transitions.is_tabulated and pairs * listed_width(transitions) > MOST_ENTRIES:
        return None
    known: Analysis | None = vars(mdp.transitions).get("_analysis")
    # The rows of actions that are not allowed may close cycles that no policy has.
    rewards = rewards if is_concrete(rewards) else None
    allowed = known.allowed if known and known.rewards is rewards else _allowed(rewards)
    if known is None or not np.array_equal(allowed, known.allowed):
        known = None
    if known is None or (with_rows and not known.has_tried_rows):
        with jax.core.eval_context():
            known = _analyse(_matrix(mdp.transitions, transitions), allowed, with_rows)
    vars(mdp.transitions)["_analysis"] = known = known._replace(rewards=rewards)
    return known


def _allowed(rewards: Array | None) -> np.ndarray:
    allowed = np.ravel(np.asarray(0 if rewards is None else rewards) != -np.inf)
    return allowed[:1] if allowed.all() else allowed


def _analyse(matrix: sp.csr_array, allowed: np.ndarray, with_rows: bool) -> Analysis:
    size = matrix.shape[1]
    if not allowed.all():
        matrix.data *= np.repeat(allowed, np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    starts = matrix.indptr[:: matrix.shape[0] // size].copy()
    graph = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices.copy(), starts), shape=(size, size))
    graph.sum_duplicates()
    order = elimination_order(graph)
    places = to_device([order.states, np.argsort(order.states).astype(np.int32)])
    swept = None
    if with_rows and order.is_acyclic:
        swept = order.states[::-1]
    elif with_rows and not _is_narrow(order, PRODUCT_WORK * matrix.nnz * size / matrix.shape[0]):
        swept = sweep_order(graph)
    rows = None if swept is None else OrderedRows.of(matrix, swept, order.is_acyclic)
    return Analysis(None, allowed, order, places, rows, with_rows)


def _matrix(plain: Storage, compressed: Storage) -> sp.csr_array:
    """A copy of the entries, with row s·A + a."""
    rows = plain.plain_rows()
    return row_matrix(compressed, compressed.num_states) if rows is None else sp.csr_array(rows, copy=True)


def _has_scalar_loops(transitions: Storage) -> bool:
    return transitions.devices is None and jax.default_backend() == "cpu"
