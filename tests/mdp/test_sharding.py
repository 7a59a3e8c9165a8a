"""Several devices and processes. JAX fixes their number at its start, so tests/programs/ run apart."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jddvi
from tests import catalog, reference
from tests.programs import two_processes as pair

ROOT = Path(__file__).parents[2]


def start(*args, devices, log):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    with log.open("w") as output:
        command = [sys.executable, "-m", *map(str, args)]
        return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=output, stderr=output)


def test_on_three_devices(tmp_path):
    process = start("pytest", "-q", "tests/programs/three_devices.py", devices=3, log=tmp_path / "log")
    try:
        assert process.wait(timeout=600) == 0, (tmp_path / "log").read_text()
    finally:
        process.kill()


def test_two_processes_share_a_solve_and_it_outlives_them(tmp_path):
    mdp = catalog.build("successors", *pair.ROWS, pair.DISCOUNT)
    with pytest.warns(jddvi.ConvergenceWarning):
        pair.solve(mdp, checkpoint=tmp_path / "early", max_steps=pair.FATAL_STEP)
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    logs = [tmp_path / f"log_{i}" for i in range(2)]
    survivor, victim = (start(pair.__name__, i, port, tmp_path, devices=1, log=logs[i]) for i in range(2))
    try:
        assert victim.wait(timeout=300) == -signal.SIGKILL, [log.read_text() for log in logs]
        assert survivor.wait(timeout=6 * pair.HEARTBEAT_SECONDS) != 0
    finally:
        survivor.kill()
        victim.kill()

    # Both checkpoints were written at the same step: one by one process for two, and one by two for one.
    alone = pair.solve(mdp, checkpoint=tmp_path / "killed")
    assert reference.error(alone.values, reference.optimal_values(mdp)) <= alone.error_bound <= 1e-8
    assert alone.num_steps < pair.solve(mdp, progress=lambda _: None).num_steps
    for process, states in enumerate([range(7), range(7, 13)]):
        results = np.load(tmp_path / f"results_{process}.npz")
        assert results["seen"].tolist() == list(states)
        assert results["num_steps"] == alone.num_steps
        np.testing.assert_allclose(results["values"], alone.values, rtol=0, atol=1e-12)
        assert "discount is 0.9, not 0.5" in str(results["refusal"])
        assert "no rows here" in str(results["missing"])
        assert results["slope"] == pytest.approx(pair.NUM_STATES * mdp.num_actions, rel=1e-12)
        assert results["swept"].tolist() == [0, 1, 4, 9, 16]
