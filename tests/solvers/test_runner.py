"""Progress and checkpoints. They share one model, so that its programs compile once."""

import os
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jddvi
from jddvi.solvers import status_line
from tests import catalog, reference

ROWS = catalog.random_rows()
MDP = catalog.build("successors", *ROWS, 0.9)
POLICY = np.zeros(12, int)
FORMAT_1 = Path(__file__).with_name("checkpoint_1.npz")  # of `solve(MDP, method=VI(), tol=1e-8)`


def solve(mdp=MDP, **options):
    return jddvi.solve(mdp, method=jddvi.VI(), **{"tol": 1e-8, **options})


def evaluate(policy=POLICY, **options):
    return jddvi.evaluate(MDP, policy, method=jddvi.VI(), **options)


def interrupt_at(step):
    def listener(progress):
        if progress.num_steps >= step:
            raise KeyboardInterrupt

    return listener


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint"


def test_progress_follows_the_solve_and_does_not_change_it():
    reports = []
    solution, plain = solve(progress=reports.append), solve()
    assert (solution.num_steps, solution.num_matvecs) == (plain.num_steps, plain.num_matvecs)
    np.testing.assert_allclose(solution.values, plain.values, rtol=1e-14)
    assert [report.num_steps for report in reports[:3]] == [0, 1, 2]
    assert 16 < len(reports) <= solution.num_steps + 1
    assert np.all(np.diff([report.error_bound for report in reports]) <= 0)
    assert not any(report.finished for report in reports[:-1])
    assert reports[-1] == jddvi.Progress(plain.num_steps, plain.num_matvecs, solution.error_bound, True)


@pytest.mark.parametrize(("terminal", "start"), [(False, "step 0, "), (True, "\rstep 0, ")])
def test_progress_is_shown_on_stderr(terminal, start, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(status_line, "SECONDS_IN_LOG", np.inf)
    solution = solve(progress=True)
    output, messages = capsys.readouterr()
    assert (output, messages.count("\n")) == ("", 1 if terminal else 2)
    assert messages.startswith(start)
    assert messages.rstrip().endswith(f"error bound {solution.error_bound:.2e}")


def test_progress_under_jit_and_vmap_reports_the_worst_of_the_batch():
    reports, discounts = [], np.array([0.5, 0.9])
    batch = jax.jit(jax.vmap(lambda g: solve(MDP.replace(discount=g), progress=reports.append)))(discounts)
    jax.effects_barrier()
    assert reports[0].num_steps == 0
    assert [report.finished for report in reports].count(True) == 1
    assert (reports[-1].num_steps, reports[-1].error_bound) == (batch.num_steps[1], batch.error_bound.max())
    assert reference.error(batch.values[1], reference.optimal_values(MDP)) <= 1e-8


def test_only_progress_puts_a_callback_in_the_program():
    def program(**options):
        return str(
            jax.make_jaxpr(jax.grad(lambda g: solve(MDP.replace(discount=g), **options).values[0]))(0.9)
        )

    assert "callback" in program(progress=True)
    assert "callback" not in program()


def test_an_interrupted_solve_goes_on_where_it_was(path):
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=path, checkpoint_seconds=0, progress=interrupt_at(10))
    whole, rest = [], []
    solve(progress=whole.append)
    resumed = solve(checkpoint=path, progress=rest.append)
    assert rest[0].error_bound == pytest.approx(whole[10].error_bound, rel=1e-12)
    assert reference.error(resumed.values, reference.optimal_values(MDP)) <= resumed.error_bound <= 1e-8
    assert solve(checkpoint=path).num_steps == 0
    assert os.listdir(path.parent) == [path.name]


def test_between_intervals_nothing_is_written(path):
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=path, checkpoint_seconds=np.inf, progress=interrupt_at(10))
    assert not np.load(path)["values"].any()


def test_a_failed_write_leaves_the_last_checkpoint(path, monkeypatch):
    solve(checkpoint=path, tol=1e-2)
    before = path.read_bytes()

    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        solve(checkpoint=path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, [path.name])


def test_format_1_is_still_read(path):
    path.write_bytes(FORMAT_1.read_bytes())
    solution = solve(checkpoint=path)
    assert solution.num_steps == 0
    assert reference.error(solution.values, reference.optimal_values(MDP)) <= 1e-8


def changed(part, index, change):
    rows = [array.copy() for array in ROWS]
    rows[part][index] += change
    return catalog.build("successors", *rows, 0.9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda **options: solve(changed(2, (7, 1), 1e-9), **options), "rewards of state 7 differ"),
        (lambda **options: solve(changed(0, (5, 2, 0), 1), **options), "transitions of state 5 differ"),
        (lambda **options: solve(changed(2, (3, 0), -np.inf), **options), "of state 3 differ"),
        (lambda **options: solve(MDP.replace(discount=0.91), **options), "discount is 0.9, not 0.91"),
        (lambda **options: solve(temperature=0.5, **options), "temperature is 0.0, not 0.5"),
        (evaluate, "written by solve"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(call, message, path):
    path.write_bytes(FORMAT_1.read_bytes())
    with pytest.raises(ValueError, match=message):
        call(checkpoint=path)
    assert path.read_bytes() == FORMAT_1.read_bytes()


def test_a_checkpoint_of_another_policy_is_refused(path):
    solution = evaluate(checkpoint=path)
    assert reference.error(solution.values, reference.policy_values(MDP, POLICY)) <= solution.error_bound
    with pytest.raises(ValueError, match=r"another model or policy: .* state 4 differ"):
        evaluate(np.eye(12, dtype=int)[4], checkpoint=path)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"jddvi_checkpoint": 2}, "has format 2"),
        ({"jddvi_checkpoint": None}, "not a checkpoint"),
        ({"signature": None}, "damaged: 'signature'"),
        ({"values": np.full(12, np.nan)}, "damaged: 'values'"),
        ({"values": np.array([{}] * 12)}, "allow_pickle"),
        ({"values": np.zeros(12, np.float32)}, "dtype is float32, not float64"),
        ({"values": np.zeros(5), "signature": np.zeros((2, 5))}, "number of states is 5, not 12"),
    ],
)
def test_other_contents_are_refused(arrays, message, path):
    with path.open("wb") as file:
        np.savez(file, **{k: v for k, v in (dict(np.load(FORMAT_1)) | arrays).items() if v is not None})
    with pytest.raises(ValueError, match=message):
        solve(checkpoint=path)


def test_damaged_bytes_are_refused_or_harmless(path):
    whole, refused = FORMAT_1.read_bytes(), 0
    for i in range(0, len(whole), 29):
        for content in (whole[:i], whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :]):
            path.write_bytes(content)
            try:
                assert solve(checkpoint=path).num_steps == 0  # the byte was one of the archive's dates, say
            except ValueError as error:
                assert str(path) in str(error)
                refused += 1
    assert refused > 1.5 * len(whole) / 29


def test_bad_options(path):
    with pytest.raises(FileNotFoundError, match="missing"):
        solve(checkpoint=path / "missing", progress=interrupt_at(0))
    with pytest.raises(TypeError, match="path of a file"):
        solve(checkpoint=True)
    with pytest.raises(TypeError, match="progress must be"):
        solve(progress="yes")
    with pytest.raises(ValueError, match="checkpoint_seconds"):
        solve(checkpoint=path, checkpoint_seconds=np.nan)
    with pytest.raises(ValueError, match="under jit, vmap or grad"):
        jax.jit(lambda: solve(checkpoint=path))()
    with pytest.raises(ValueError, match="under jit, vmap or grad"):
        jax.vmap(lambda tol: solve(checkpoint=path, tol=tol))(np.ones(2))
    assert not path.exists()


EPISODES = catalog.build(
    "successors", *ROWS[:2], -np.abs(ROWS[2]) * (np.arange(12) != 5)[:, None], 1, terminal=np.arange(12) == 5
)
CRITERIA = {
    "total": lambda **options: jddvi.solve(EPISODES, **options),
    "average": lambda **options: jddvi.solve_average(MDP, **options),
}


@pytest.mark.parametrize("run", CRITERIA.values(), ids=CRITERIA)
def test_the_other_criteria_report_resume_and_refuse_alike(run, path):
    plain, on_host, in_program = run(), [], []
    # A checkpoint has the least residual so far, and rounding decides whether the early policies lower it.
    last_improvement = plain.num_steps - hasattr(plain, "gain")  # an exact gain takes one more step
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, checkpoint_seconds=0, progress=interrupt_at(last_improvement))
    resumed = run(checkpoint=path)
    assert resumed.converged and 0 < resumed.num_steps < plain.num_steps
    np.testing.assert_allclose(resumed.values, plain.values, atol=1e-10)

    run(progress=on_host.append)
    jax.jit(lambda: run(progress=in_program.append))()
    jax.effects_barrier()
    assert [report.num_steps for report in on_host] == [report.num_steps for report in in_program]
    assert [report.finished for report in on_host] == [False] * (len(on_host) - 1) + [True]
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda: run(checkpoint=path))()
