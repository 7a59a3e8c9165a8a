"""The searches of a graph, against their definitions on sets."""

from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csgraph

from jddvi.graph import pruning, searches
from jddvi.graph.searches import Graph


def padded(rows):
    width = max(map(len, rows))
    return np.array([[*row] + [-1] * (width - len(row)) for row in rows], np.int32)


def graph_of(size, pairs, has_inner_rows=False):
    """`pairs` are (state, successors). Equal rows are shared if they are inner ones."""
    owners, rows = np.array([state for state, _ in pairs], np.int32), [tuple(row) for _, row in pairs]
    links = [padded(rows)]
    if has_inner_rows:
        nodes = {row: size + i for i, row in enumerate(dict.fromkeys(rows))}
        links = [padded(list(nodes)), padded([[nodes[row]] for row in rows])]
    return Graph.of(links, owners, np.ones(len(pairs), bool), size)


def steps_to(goals, pairs):
    steps = dict.fromkeys(goals, 0)
    while new := {state for state, row in pairs if state not in steps and steps.keys() & row}:
        steps |= dict.fromkeys(new, max(steps.values()) + 1)
    return steps


def plain_surely_reaching(goals, pairs):
    while True:
        steps = steps_to(goals, pairs)
        kept = [(state, row) for state, row in pairs if steps.keys() >= set(row)]
        if kept == pairs:
            return steps
        pairs = kept


def plain_end_components(size, pairs):
    """Which states share one, and the pairs that are in one."""
    while True:
        reaches = np.zeros((size, size))
        for state, row in pairs:
            reaches[state, row] = 1
        for _ in range(size.bit_length()):
            reaches = np.sign(reaches + reaches @ reaches)
        kept = [(state, row) for state, row in pairs if reaches[row, state].all()]
        if kept == pairs:
            return reaches * reaches.T > 0, pairs
        pairs = kept


def draw_pairs(rng, size):
    """Mostly bets between neighbours and ways to wait, so that a search takes many rounds."""
    reach, pairs, names = rng.choice([1, 1, 2, 3, size]), [], rng.permutation(size)
    cycle, waits, strays = rng.integers(1, 4), rng.choice([0.5, 0.95, 1]), rng.choice([0, 0.05, 0.5])
    for state in range(1, size):
        first = state // cycle * cycle
        rows = [[first + (state + 1) % cycle]] * int(rng.random() < waits)
        rows += [state + cycle * rng.integers(1, reach + 1) * np.array([-1, 1]) for _ in range(2)]
        rows += [state + rng.integers(-reach, reach + 1, rng.integers(1, 4))] * int(rng.random() < strays)
        pairs += [(int(names[state]), names[np.clip(row, 0, size - 1)].tolist()) for row in rows]
    return [pairs[i] for i in rng.permutation(len(pairs))], names


@pytest.mark.parametrize(("wide", "plain_rounds", "least_search"), [(128, 2, 2000), (3, 0, 2000), (1, 0, 20)])
def test_random_graphs(monkeypatch, wide, plain_rounds, least_search):
    monkeypatch.setattr(pruning, "WIDE", wide)
    monkeypatch.setattr(pruning, "LEAST_SEARCH", least_search)
    monkeypatch.setattr(searches, "PLAIN_ROUNDS", plain_rounds)
    for seed in range(200):
        rng = np.random.default_rng(seed)
        size, has_inner_rows = int(rng.integers(2, 60)), seed % 2 == 1
        pairs, names = draw_pairs(rng, size)
        graph, is_within = graph_of(size, pairs, has_inner_rows), rng.random(len(pairs)) < 0.97
        within = graph.nodes(True, is_within, inner=True)
        allowed = [pair for pair, flag in zip(pairs, is_within, strict=True) if flag]

        labels, (together, staying) = graph.end_components(within), plain_end_components(size, allowed)
        states = graph.states(labels)
        assert np.array_equal((states[:, None] == states) & (states >= 0), together)
        assert [pairs[i] for i in np.flatnonzero(graph.pairs(labels) >= 0)] == staying

        goals = {names[-1], *np.flatnonzero(rng.random(size) < 0.02)}
        safe, distances = graph.surely_reaching(graph.nodes(np.isin(range(size), [*goals]), False), within)
        steps, edges = plain_surely_reaching(goals, allowed), 2 + has_inner_rows
        assert graph.states(distances).tolist() == [max(edges * steps.get(s, -1), -1) for s in range(size)]
        assert np.array_equal(graph.states(safe), graph.states(distances) >= 0)
        assert np.array_equal(graph.pairs(safe), is_within & [steps.keys() >= set(row) for _, row in pairs])


@pytest.mark.parametrize("has_inner_rows", [False, True])
@pytest.mark.parametrize(("stakes", "cycle"), [(1, 1), (5, 1), (1, 2), (3, 3), (1, 50)])
def test_the_work_on_a_gamblers_chain_is_linear(monkeypatch, stakes, cycle, has_inner_rows):
    """The gambler may wait, by going round a cycle. Each search of the whole graph settles only the ends."""
    work = Counter()

    def count(owner, name, key, amount):
        def counted(*args, **options):
            work[key] += amount(result := original(*args, **options))
            return result

        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, counted)

    count(csgraph, "connected_components", "rounds", lambda _: 1)
    count(csgraph, "breadth_first_order", "rounds", lambda _: 1)
    count(pruning.Pruning, "_explore", "edges", lambda result: result[2])
    goal = 600
    size = (goal + 1) * cycle
    names, pairs = np.random.default_rng(0).permutation(size).reshape(-1, cycle), []
    for fortune in range(1, goal):
        pairs += zip(names[fortune], np.roll(names[fortune], 1)[:, None], strict=True)
        bets = range(1, min(stakes, fortune, goal - fortune) + 1)
        pairs += [
            (state, names[[fortune - bet, fortune + bet], 0]) for bet in bets for state in names[fortune]
        ]
    graph = graph_of(size, pairs, has_inner_rows)
    within = graph.nodes(True, True, inner=True)

    labels = graph.states(graph.end_components(within))[names[1:-1]]
    assert (labels == labels[:, :1]).all() and len(set(labels[:, 0]) - {-1}) == goal - 1
    safe, _ = graph.surely_reaching(graph.nodes(np.arange(size) == names[-1, 0], False), within)
    assert graph.states(safe).sum() == 1
    assert work["rounds"] <= 10 and work["edges"] <= 20 * len(graph.sources)
