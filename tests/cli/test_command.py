import csv
import io
import itertools
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import jddvi
from jddvi.cli import report
from jddvi.cli.arguments import build_parser, method_classes

SAMPLE = str(Path(__file__).parents[2] / "examples" / "machine.csv")
STATES = ["new", "worn", "failing", "broken"]
SOLVE = ["solve", SAMPLE, "--discount", "0.99"]
EVALUATE = ["evaluate", *SOLVE[1:]]


def direct_values(weights):
    """The sample's values under {(state, action): probability}, by NumPy alone."""
    matrix, rewards = np.zeros((4, 4)), np.zeros(4)
    for state, action, next_state, p, reward in list(csv.reader(Path(SAMPLE).read_text().splitlines()))[1:]:
        weight = weights.get((state, action), 0) * float(p)
        matrix[STATES.index(state), STATES.index(next_state)] += weight
        rewards[STATES.index(state)] += weight * float(reward)
    return np.linalg.solve(np.eye(4) - 0.99 * matrix, rewards)


POLICIES = {
    actions: direct_values(dict.fromkeys(zip(STATES, actions, strict=True), 1))
    for actions in itertools.product(["run"], ["run", "service"], ["run", "service", "replace"], ["replace"])
}
BEST = max(POLICIES, key=lambda actions: POLICIES[actions].sum())


def parse(output):
    header, *rows = csv.reader(io.StringIO(output))
    assert header == ["state", "value", "action"]
    states, values, actions = zip(*rows, strict=True)
    return list(states), np.array(values, float), actions


def printed_bound(messages):
    return float(re.findall(r"error bound (\S+)", messages)[-1])


def test_solve_finds_the_best_of_all_policies(run):
    code, output, messages = run(*SOLVE, "--tol", "1e-7")
    states, values, actions = parse(output)
    assert (code, states, actions) == (0, STATES, BEST)
    assert messages.splitlines()[-1].startswith("converged")
    assert np.abs(values - POLICIES[BEST]).max() <= printed_bound(messages) <= 1e-7


def test_minimize_finds_the_worst(run):
    worst = min(POLICIES, key=lambda actions: POLICIES[actions].sum())
    jddvi.io.save("costs.npz", jddvi.io.load(SAMPLE, 0.99, minimize=True))
    for args in (SOLVE, ["solve", "costs.npz"]):
        _, values, actions = parse(run(*args, "--tol", "1e-7", "--minimize")[1])
        assert actions == worst
        np.testing.assert_allclose(values, POLICIES[worst], rtol=0, atol=1e-7)


def test_not_converged_exits_1_with_a_bound_that_holds(run, monkeypatch):
    monkeypatch.setattr(report, "SECONDS_BETWEEN_REPORTS", 0)
    code, output, messages = run(*SOLVE, "--method", "VI", "--max-steps", "2", "--tol", "1e-7")
    assert code == 1
    assert re.match(r"(solving: .*\n)+not converged \(MAX_STEPS\).*--max-steps", messages)
    assert np.abs(parse(output)[1] - POLICIES[BEST]).max() <= printed_bound(messages)


def test_evaluate_a_mixed_policy(run):
    weights = {("new", "run"): 1, ("worn", "run"): 0.25, ("worn", "service"): 0.75}
    weights |= {("failing", "run"): 1, ("broken", "replace"): 1}
    Path("policy.csv").write_text(
        "state,action,probability\n" + "\n".join(f"{s},{a},{p}" for (s, a), p in weights.items())
    )
    code, output, _ = run(*EVALUATE, "--policy", "policy.csv", "--tol", "1e-7")
    _, values, actions = parse(output)
    assert (code, actions) == (0, ("run", "", "run", "replace"))
    np.testing.assert_allclose(values, direct_values(weights), rtol=0, atol=1e-7)


def test_a_chain_needs_no_policy(run):
    Path("chain.csv").write_text("state,next_state,probability,reward\n0,0,0.33,1\n0,-1,0.33,1")
    code, output, _ = run(
        "evaluate", "chain.csv", "--discount", "0.5", "--terminal", "-1", "--normalize", "--tol", "1e-9"
    )
    states, values, actions = parse(output)
    assert (code, states, actions) == (0, ["-1", "0"], ("", ""))
    np.testing.assert_allclose(values, [0, 4 / 3], rtol=0, atol=1e-9)


def test_a_model_with_no_choice_needs_no_policy(run):
    rows = [row for row in Path(SAMPLE).read_text().splitlines() if "service" not in row]
    Path("model.csv").write_text("\n".join(rows).replace("failing,replace,new,1,-1200", ""))
    code, output, _ = run("evaluate", "model.csv", "--discount", "0.99", "--tol", "1e-7")
    _, values, actions = parse(output)
    assert (code, actions) == (0, ("run", "run", "run", "replace"))
    np.testing.assert_allclose(values, POLICIES[actions], rtol=0, atol=1e-7)


def test_formulas_stay_text_and_the_output_is_a_policy(run):
    table = Path(SAMPLE).read_text()
    for old, new in zip(
        [*STATES, "run", "service"], ["=A1", "'=A1", "-1", "-1+2", "@go", "+1.5"], strict=True
    ):
        table = table.replace(old, new)
    Path("model.csv").write_text(table)
    options = ["model.csv", "--discount", "0.99", "--tol", "1e-7"]
    assert run("solve", *options, "--output", "best.csv")[:2] == (0, "")
    states, _, actions = parse(Path("best.csv").read_text())
    assert (states, actions[:2]) == (["'=A1", "''=A1", "-1", "'-1+2"], ("'@go", "+1.5"))
    np.testing.assert_allclose(
        parse(run("evaluate", *options, "--policy", "best.csv")[1])[1], POLICIES[BEST], rtol=0, atol=1e-7
    )


@pytest.mark.parametrize("label", ["a;=2+2;", "a\t@b", 'a;"=2', "a\n-b", "a\r+b", "=a; =b", "a;'=b", "a,=b"])
def test_no_separator_makes_a_formula_of_a_label(run, label):
    with open("model.csv", "w", newline="") as file:
        csv.writer(file).writerows([["s", "a", "to", "p", "r"], [label, label, label, 1, 1]])
    options = ["model.csv", "--discount", "0.5"]
    assert run("solve", *options, "-o", "best.csv")[0] == 0
    assert run("simulate", *options, f"--start={label}", "--steps", "1", "-o", "path.csv")[0] == 0
    for name, separator in itertools.product(("best.csv", "path.csv"), ",;\t"):
        with open(name, newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    assert run("evaluate", *options, "--policy", "best.csv")[0] == 0


def test_a_square_matrix_is_a_chain(run):
    Path("weather.csv").write_text("today,dry,wet\ndry,0.9,0.1\nwet,0.5,0.5\n")
    code, out, err = run("evaluate", "weather.csv", "--average", "--stationary")
    shares = [float(row["stationary"]) for row in csv.DictReader(io.StringIO(out))]
    assert (code, shares) == (0, pytest.approx([5 / 6, 1 / 6]))
    assert "the rewards are 0" in err


def test_labels_with_separators_are_quoted():
    labels = ["a\rb", "c\nd", 'e",', "f;g"]
    mdp = jddvi.io.load(SAMPLE, 0.99).replace(state_labels=labels)
    assert parse(report.results_csv(mdp, np.zeros(4), np.zeros(4, int)).decode())[0] == labels


def test_an_npz_brings_its_discount_and_a_plot_is_drawn(run):
    jddvi.io.save("model.npz", jddvi.io.load(SAMPLE, 0.99))
    code, output, _ = run("solve", "model.npz", "--tol", "1e-7", "--plot", "bound.svg")
    assert code == 0
    np.testing.assert_allclose(parse(output)[1], POLICIES[BEST], rtol=0, atol=1e-7)
    assert "matrix-vector products" in Path("bound.svg").read_text()


def test_a_float32_npz_is_solved_in_float64(run):
    """Two successors repeat, and no row sums to exactly 1."""
    rng = np.random.default_rng(0)
    next_states = np.broadcast_to([0, 1, 1, 2, 2], (3, 1, 5))
    probs, rewards = np.float32(rng.dirichlet(np.ones(5), (3, 1))), np.float32([1e3, 0.1, 0])
    mdp = jddvi.MDP.from_successors(next_states, probs, rewards, 0.5)
    jddvi.io.save("model.npz", mdp)
    saved, matrix = np.load("model.npz"), np.zeros((3, 3))
    np.add.at(matrix, (saved["pairs"], saved["next_states"]), saved["probabilities"])
    matrix /= matrix.sum(axis=1, keepdims=True)
    for flags, discount in (([], 0.5), (["--discount", "0.999999999"], 0.999999999)):
        code, output, messages = run("solve", "model.npz", "--terminal-value", "2=0.1", *flags)
        paid = rewards[:2] + discount * matrix[:2, 2] * 0.1
        truth = [*np.linalg.solve(np.eye(2) - discount * matrix[:2, :2], paid), 0.1]
        assert code == 0
        np.testing.assert_allclose(parse(output)[1], truth, rtol=1e-10)
        assert np.abs(parse(output)[1] - truth).max() <= printed_bound(messages)


def test_rewards_in_a_second_file_are_read_and_never_overwritten(run):
    header, *rows = csv.reader(Path(SAMPLE).read_text().splitlines())
    for name, columns in (("model.csv", [0, 1, 2, 3]), ("rewards.csv", [0, 1, 2, 4])):
        Path(name).write_text("".join(",".join(row[i] for i in columns) + "\n" for row in (header, *rows)))
    args = ["solve", "model.csv", "--rewards", "rewards.csv", "--discount", "0.99", "--tol", "1e-7"]
    code, _, messages = run(*args, "-o", "./rewards.csv")
    assert code == 2 and "would overwrite the rewards" in messages
    np.testing.assert_allclose(parse(run(*args)[1])[1], POLICIES[BEST], rtol=0, atol=1e-7)


@pytest.mark.parametrize("action", ["ignore", "error"])
def test_a_warning_of_a_reader_is_one_plain_line(action, run):
    Path("model.csv").write_text(Path(SAMPLE).read_text().replace("state", "gamma = 0.5\nstate", 1))
    with warnings.catch_warnings(action=action, category=UserWarning):
        code, _, messages = run("solve", "model.csv", "--discount", "0.99")
    warning, _ = messages.splitlines()
    assert code == 0 and warning.startswith("jddvi: warning: model.csv: line 1 gives the discount as 0.5")


def test_a_method_with_no_control_form_solves_inside_policy_iteration(run):
    code, output, _ = run(*SOLVE, "--method", "adaptive-ddvi")
    rows = list(csv.DictReader(io.StringIO(output)))
    assert code == 0 and tuple(row["action"] for row in rows) == BEST
    np.testing.assert_allclose([float(row["value"]) for row in rows], POLICIES[BEST], rtol=1e-9)


def test_every_method_can_be_named():
    assert {"vi", "ddvi", "adaptive-ddvi", "policy-iteration"} <= set(method_classes())
    for name, kind in method_classes().items():
        for spelling in (name, kind.__name__):
            assert type(build_parser().parse_args([*SOLVE, "--method", spelling]).method) is kind


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["solve", "missing.csv", "--discount", "0.9"], "missing.csv: No such file"),
        (["solve", SAMPLE], "--discount"),
        (["solve", SAMPLE, "--discount", "1.01"], "--discount: must be from 0 to 1"),
        ([*SOLVE, "--tol", "nan"], "--tol: must be a positive number"),
        ([*SOLVE, "--method", "magic"], "no method 'magic'"),
        ([*SOLVE, "--terminal", "brokn"], "Did you mean 'broken'"),
        ([*SOLVE, "--encoding", "runes"], "no text encoding called 'runes'"),
        ([*SOLVE, "--plot", "bound.txt"], "must end in .png"),
        ([*SOLVE, "--plot", "missing/bound.png"], "no folder 'missing'"),
        ([*SOLVE, "--plot", "."], "is a folder"),
        (["solve", "./earlier.csv", "--discount", "0.9"], "would overwrite the model"),
        (EVALUATE, "needs --policy"),
        ([*EVALUATE, "--policy", SAMPLE], "machine.csv: lines"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(args, message, run):
    Path("earlier.csv").write_text("earlier")
    code, output, messages = run(*args, "--output", "earlier.csv")
    assert (code, output) == (2, "")
    assert message in messages
    assert (os.listdir(), Path("earlier.csv").read_text()) == (["earlier.csv"], "earlier")


def test_plot_without_matplotlib(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, output, messages = run(*SOLVE, "--plot", "bound.png")
    assert (code, output) == (2, "")
    assert "pip install matplotlib" in messages


def test_help_and_version(run):
    assert run("--version")[:2] == (0, f"jddvi {jddvi.__version__}\n")
    code, output, _ = run("evaluate", "--help")
    assert code == 0
    assert "--policy" in output


def test_a_fresh_process_writes_utf8_in_float64_and_imports_no_optional_package(tmp_path):
    (tmp_path / "model.csv").write_bytes("state,next_state,probability,reward\nusé,usé,1,0.1".encode())
    process = subprocess.run(
        [
            sys.executable,
            "-X",
            "importtime",
            "-m",
            "jddvi",
            "solve",
            "model.csv",
            "--discount",
            "0.5",
            "--method",
            "vi",
        ],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "ascii", "JAX_ENABLE_X64": "0"},
        capture_output=True,
        check=True,
        timeout=120,
    )
    states, values, _ = parse(process.stdout.decode())
    assert states == ["usé"]
    assert abs(values[0] - 0.2) <= printed_bound(process.stderr.decode()) < 1e-9
    imported = set(re.findall(r"\| +(\w+)", process.stderr.decode()))
    assert "jax" in imported
    assert not imported & {"matplotlib", "gymnasium", "quantecon", "mdptoolbox", "pandas"}
    assert not imported & {"narwhals", "polars", "pyarrow", "python_calamine"}
