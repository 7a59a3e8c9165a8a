"""The scalar loops behind elimination and ordered sweeps, and the order that they are given."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from jddvi._base.numerics import IS_JAXLIB_0_10
from jddvi.graph.order import elimination_order
from jddvi.linear.factors import factorize, substitute, visits_between_roots
from jddvi.linear.ordered import OrderedRows
from jddvi.transitions.one_way import sweep_band

SIZE, WIDTH, CAPACITY = 400, 4, 400**2
STATES = np.arange(SIZE)[:, None]


def draw_graph(rng):
    """Near successors, which often lead only forward, with a few far ones, hubs or states that stay put."""
    reach = rng.choice([1, 3, 20])
    targets = np.clip(STATES + rng.integers(-reach * rng.integers(2), reach + 1, (SIZE, WIDTH)), 0, SIZE - 1)
    is_far = rng.random(targets.shape) < rng.choice([0, 0.002, 0.02])
    targets = np.where(is_far, rng.integers(0, SIZE, targets.shape), targets)
    targets[:, 0] = np.where(rng.random(SIZE) < rng.choice([0, 0.9]), rng.integers(SIZE), targets[:, 0])
    targets = np.where(rng.random((SIZE, 1)) < rng.choice([0, 0.1]), STATES, targets)
    order = rng.permutation(SIZE)
    return np.argsort(order)[targets[order]]


def matrix_of(targets, probs):
    return sp.coo_array(
        (probs.ravel(), (STATES.repeat(WIDTH), targets.ravel())), shape=(SIZE, SIZE + 1)
    ).tocsr()[:, :-1]


def factors_of(targets, probs, most_work=np.inf, capacity=CAPACITY):
    return factorize(np.int32(targets), probs, 1e-300, np.float32(most_work), capacity=capacity)


def test_the_order_bounds_the_entries_of_the_factors():
    kinds = set()
    for seed in range(60):
        targets, probs = draw_graph(np.random.default_rng(seed)), np.full((SIZE, WIDTH), 1 / WIDTH)
        order, stays = elimination_order(matrix_of(targets, probs)), (targets == STATES).all(1)
        columns = np.where(stays, SIZE, np.argsort(order.states))[targets[order.states]]
        bounds = np.asarray(factors_of(columns, probs).bounds)
        assert bounds[-1] - bounds[0] <= SIZE * WIDTH + order.fill
        assert order.is_acyclic == (bounds[1::2] == bounds[:-1:2]).all()
        kinds.add((order.is_acyclic, order.fill < 20 * SIZE))
    assert kinds == {(True, True), (False, True), (False, False)}


@pytest.mark.parametrize("transposed", [False, True])
def test_substitution_solves_the_system(transposed):
    rng = np.random.default_rng(0)
    for _ in range(5):
        targets, probs, rhs = draw_graph(rng), rng.dirichlet(np.ones(WIDTH), SIZE), rng.random(SIZE)
        targets[:, -1] = SIZE
        system = np.eye(SIZE) - matrix_of(targets, probs).toarray()
        found = substitute(factors_of(targets, probs), rhs, transposed=transposed)
        assert_allclose(found, np.linalg.solve(system.T if transposed else system, rhs), rtol=1e-10)


def test_factors_that_need_too_much_are_not_complete():
    targets, probs = (
        np.random.default_rng(0).integers(0, SIZE, (SIZE, WIDTH)),
        np.full((SIZE, WIDTH), 1 / WIDTH),
    )
    assert factors_of(targets, probs).is_complete
    assert not factors_of(targets, probs, most_work=1000).is_complete
    assert not factors_of(targets, probs, capacity=SIZE * WIDTH).is_complete


def compiled_loops():
    targets, probs, vector = np.int32(STATES.repeat(WIDTH, 1)), np.ones((SIZE, WIDTH)), np.ones(SIZE)
    triangles = factors_of(targets, probs)
    yield "factorize", factorize.lower(targets, probs, 1e-300, np.float32(1), capacity=CAPACITY)
    for transposed in (False, True):
        yield "substitute", substitute.lower(triangles, vector, transposed=transposed)
    for dtype in (np.float32, np.float64):
        band = np.ones((64, SIZE), dtype), targets[:, 0], vector.astype(dtype), dtype(0.5)
        yield "band", sweep_band.lower(*band, first=0)
    yield "visits", visits_between_roots.lower(triangles)
    for name in ("sweep", "sweeps"):
        rows = OrderedRows.of(sp.eye_array(SIZE, k=-1, format="csr"), np.arange(SIZE), name == "sweep")
        yield name, jax.jit(OrderedRows.solve).lower(rows, vector[None], vector, vector)


def test_xla_compiles_the_loops_natively_and_in_place():
    """Otherwise they are a hundred times slower, or take time that grows as the square."""
    for name, lowered in compiled_loops():
        program = lowered.compile().as_text()
        loops, calls = program.count(" while("), len(re.findall(r" call\(.*xla_cpu_small_call", program))
        has_large_outer_loop = name in ("factorize", "visits", "sweeps")
        assert 0 < loops <= calls + has_large_outer_loop, name
        for part in program.split("\nENTRY")[0].split("\n\n"):
            keeps_last_sweep = name == "sweeps" and "xla_cpu_small_call" in part
            assert keeps_last_sweep or not re.findall(r"\[\d+\]\S* copy\(", part), name


@pytest.mark.skipif(IS_JAXLIB_0_10, reason="it has no such limit")
def test_no_loop_over_entries_has_more_than_eight_kernels():
    """Otherwise elimination is six times slower."""
    for name, lowered in compiled_loops():
        program = lowered.compile().as_text()
        parts = {part.split()[0]: part for part in program.split("\n\n") if part.strip()}
        bodies = [parts[body] for body in re.findall(r"body=(%[\w.-]+)", program)]
        if name in ("factorize", "visits"):
            bodies.pop()  # the loop over the rows
        kernels = [len(re.findall(r" (?:fusion|copy|call|while|conditional)\(", body)) for body in bodies]
        assert 0 < max(kernels) <= 8, name
