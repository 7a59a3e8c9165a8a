"""The .npz format, and round trips through both formats."""

import csv
import io
import os
import stat
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jddvi
from jddvi._base.atomic import atomic_write
from jddvi.io import from_gymnasium, load, save
from jddvi.io.common import limits
from jddvi.io.common.labels import clean
from tests.io.tables import altered_npz, pairs, table, to_dense, told

FORMAT_1 = Path(__file__).with_name("format_1.npz")

labels = st.sampled_from(
    ["NA", "007", "7", "usé", "=1+1", 'a "b", c;\td', "two\nlines", "#", "state"]
) | st.text(st.characters(codec="utf-8"), min_size=1, max_size=4).map(clean).filter(
    lambda label: label and label == clean(label)
)


@pytest.mark.filterwarnings("ignore:.* is read as the first cell", "ignore:.* typing error")
@given(
    states=st.lists(labels, min_size=4, max_size=4, unique=True),
    actions=st.lists(labels, min_size=2, max_size=2, unique=True),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    seed=st.integers(0, 2**32 - 1),
)
def test_random_labelled_models_come_back(tmp_path_factory, states, actions, separator, mark, encoding, seed):
    rng = np.random.default_rng(seed)
    allowed = np.array([[1, 1], rng.permutation([0, 1]), [1, 1], [0, 0]], bool)  # the last state is terminal
    probs = rng.dirichlet(np.ones(4), (4, 2))
    probs[1:] *= rng.permuted(np.broadcast_to([1, 1, 0, 0], (3, 2, 4)), axis=-1)
    probs /= probs.sum(axis=-1, keepdims=True)
    rewards = rng.normal(size=(4, 2, 4)) * 10.0 ** rng.integers(-9, 9)
    rows = [
        [states[s], actions[a], states[t], *(str(x[s, a, t]).replace(".", mark) for x in (probs, rewards))]
        for s, a, t in rng.permutation(np.argwhere(probs * allowed[..., None]))
    ]
    text, order = io.StringIO(), rng.permutation(5)
    header = ["state", "action", "next_state", "probability", "reward"]
    csv.writer(text, delimiter=separator).writerows([row[i] for i in order] for row in [header, *rows])
    folder = tmp_path_factory.mktemp("round_trip")
    (folder / "model.csv").write_bytes(text.getvalue().encode(encoding))

    from_table = load(folder / "model.csv", 0.9, terminal=states[3])
    save(folder / "model.npz", from_table)
    for mdp in (from_table, load(folder / "model.npz")):
        s = [mdp.state_labels.index(label) for label in states]
        a = [mdp.action_labels.index(label) for label in actions]
        expected = np.where(allowed, (probs * rewards).sum(axis=-1), -np.inf)
        expected[3] = 0
        np.testing.assert_allclose(
            np.asarray(mdp.rewards)[np.ix_(s, a)], expected, rtol=0, atol=1e-15 * abs(rewards).max()
        )
        np.testing.assert_allclose(to_dense(mdp)[np.ix_(s, a, s)][allowed], probs[allowed], rtol=1e-15)
        np.testing.assert_array_equal(np.asarray(mdp.terminal)[s], [False, False, False, True])
        assert mdp.discount == 0.9


def test_format_1_still_opens():
    mdp = load(FORMAT_1)
    assert (mdp.state_labels, mdp.action_labels) == (("NA", "usé", "end"), ("stay", "007"))
    assert mdp.discount == 0.5
    np.testing.assert_array_equal(mdp.rewards, [[1, 3], [2, -np.inf], [0, 0]])
    np.testing.assert_array_equal(mdp.terminal, [False, False, True])
    transitions = to_dense(mdp)
    np.testing.assert_array_equal(transitions[0], [[1, 0, 0], [0, 0.75, 0.25]])
    np.testing.assert_array_equal(transitions[1, 0], [0, 0.5, 0])  # the other half ends the episode


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
@pytest.mark.parametrize("is_npz", [False, True])
def test_a_model_comes_through_a_pipe(is_npz):
    reader, writer = os.pipe()
    with open(reader, "rb"):
        with open(writer, "wb") as pipe:
            pipe.write(FORMAT_1.read_bytes() if is_npz else table("NA,stay,NA,1,1").encode())
        assert pairs(load(f"/dev/fd/{reader}", 0.5))["NA stay"] == (1, {"NA": 1})


def test_options_apply_to_an_npz():
    with told("format_1.npz: state 'NA' is made terminal, so its rewards are ignored"):
        mdp = load(FORMAT_1, 0.25, terminal="NA", minimize=True)
    assert mdp.discount == 0.25
    np.testing.assert_array_equal(mdp.rewards, [[0, 0], [-2, -np.inf], [0, 0]])


def test_saved_costs_are_negated_once(write, tmp_path):
    costs = load(write(table("a,cheap,a,1,1", "a,dear,a,1,7")), 0.9, minimize=True).replace(discount=0.5)
    for minimize in (True, False, True):
        save(tmp_path / "model.npz", costs)
        with told():
            costs = load(tmp_path / "model.npz", minimize=minimize)
        assert pairs(costs) == {"a cheap": (-1, {"a": 1}), "a dear": (-7, {"a": 1})}


def test_negative_costs_may_have_been_negated_before(write, tmp_path):
    save(tmp_path / "model.npz", load(write(table("a,x,a,1,-1")), 0.9))
    with told("read as costs, though some are negative"):
        assert pairs(load(tmp_path / "model.npz", minimize=True)) == {"a x": (1, {"a": 1})}


def test_labels_that_another_program_wrote_as_numbers(tmp_path):
    labels = np.frombuffer(b'{"states": [10, 20, 30], "actions": null}', np.uint8)
    with np.load(FORMAT_1) as archive:
        np.savez(tmp_path / "model.npz", **dict(archive, labels=labels))
    np.testing.assert_array_equal(
        load(tmp_path / "model.npz", terminal_values={30: 7}).terminal_values, [0, 0, 7]
    )


def test_an_array_that_the_format_has_no_place_for_is_reported(tmp_path):
    with np.load(FORMAT_1) as archive:
        np.savez(tmp_path / "model.npz", **archive, terminal_values=np.ones(3))
    with told("format 1 has no place for 'terminal_values.npy'"):
        assert load(tmp_path / "model.npz").terminal_values is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_stored_form_is_saved_with_its_dtype(dtype, tmp_path):
    probs, rewards = np.array([[[0.25, 0.75]], [[0.5, 0.5]]], dtype), np.array([1, 2], dtype)
    for mdp in (
        jddvi.MDP.from_dense(probs, rewards, 0.9),
        jddvi.MDP.from_successors([[[1, 0]], [[1, 1]]], probs, rewards, 0.9),
    ):
        save(tmp_path / "model.npz", mdp)
        again = load(tmp_path / "model.npz")
        assert (again.state_labels, again.terminal, again.rewards.dtype) == (None, None, dtype)
        assert again.discount == mdp.discount
        np.testing.assert_array_equal(to_dense(again), to_dense(mdp))
        np.testing.assert_array_equal(again.rewards, mdp.rewards)


def test_a_hidden_state_stays_hidden(tmp_path):
    mdp = from_gymnasium({0: {0: [(0.5, 0, 1, False), (0.5, 0, 1, True)]}}, 0.5)
    save(tmp_path / "model.npz", mdp)
    again = load(tmp_path / "model.npz")
    assert (again.num_states, again.transitions.num_states) == (1, 2)
    assert (again.rewards.item(), to_dense(again).item(), again.terminal.item()) == (1, 0.5, False)


def test_a_cut_or_changed_byte_never_gives_another_model(write):
    whole = FORMAT_1.read_bytes()
    original = load(FORMAT_1)
    for length in range(0, len(whole), 41):
        with pytest.raises(ValueError, match="cut off or damaged"):
            load(write(whole[:length], "cut.npz"))
    for position in range(0, len(whole), 11):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << position % 8
        try:
            mdp = load(write(bytes(damaged), "changed.npz"))
        except ValueError as error:
            assert "damaged" in str(error) or "limit" in str(error)
        else:  # a byte such as the time stamp
            assert jax.tree.all(jax.tree.map(np.array_equal, mdp, original))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 6}, "has format 6.*Upgrade"),
        ({"format_version": None}, "not written by jddvi.io.save"),
        ({"terminal": None}, "no array 'terminal'"),
        ({"labels": np.array([{}])}, "'labels' cannot be read.*pickle"),
        ({"labels": np.zeros(3, np.uint8)}, "'labels' is not JSON"),
        ({"rewards": np.zeros(3)}, r"'rewards' has dtype float64 and shape \(3,\)"),
        ({"probabilities": np.ones(1)}, "differ in length"),
        ({"num_hidden_states": 0}, "'next_states' holds 3, outside 0 to 2"),
    ],
)
def test_wrong_arrays_are_named(changes, message, tmp_path):
    altered_npz(FORMAT_1, changes, tmp_path / "model.npz")
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model.npz")


def test_size_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_NPZ_BYTES", 100)
    with pytest.raises(ValueError, match=r"limit for \.npz, 100 bytes"):
        load(FORMAT_1)


def test_save_refuses_a_wrong_call(tmp_path):
    mdp = load(FORMAT_1)
    with pytest.raises(TypeError, match=r"save\(path, mdp\)"):
        save(mdp, tmp_path / "model.npz")
    with pytest.raises(ValueError, match=r"must end in \.npz"):
        save(tmp_path / "model.csv", mdp)
    with pytest.raises(ValueError, match=r"batch of shape \(2,\)"):
        save(tmp_path / "model.npz", jax.tree.map(lambda leaf: np.stack([leaf, leaf]), mdp))
    with pytest.raises(FileNotFoundError, match=r"missing.model\.npz"):
        save(tmp_path / "missing" / "model.npz", mdp)


def test_a_failed_save_leaves_the_earlier_file(write, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    path = write("earlier", "model.npz")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save(path, load(FORMAT_1))
    assert path.read_text() == "earlier"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_a_write_keeps_links_and_permissions(write, tmp_path):
    path, link = write("earlier"), tmp_path / "link"
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"later")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode), link.is_symlink()) == ("later", 0o640, True)
