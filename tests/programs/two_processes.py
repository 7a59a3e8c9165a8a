"""One of two processes, joined on loopback: `python -m tests.programs.two_processes ID PORT FOLDER`.

They solve one model and save what they find. Then process 1 is killed in the middle of a second solve.
"""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import jddvi
from tests import catalog

NUM_STATES, DISCOUNT, FATAL_STEP, HEARTBEAT_SECONDS = 13, 0.9, 10, 5
ROWS = catalog.random_rows(num_states=NUM_STATES)


def solve(mdp, **options):
    return jddvi.solve(mdp, method=jddvi.VI(), tol=1e-8, **options)


def main(process, address, folder):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )
    seen = []

    def own_rows(start, stop):
        seen.extend(range(start, stop))
        return [part[start:stop] for part in ROWS]

    def unreadable_rows(start, stop):
        if process == 1:
            raise FileNotFoundError("no rows here")
        return [part[start:stop] for part in ROWS]

    def die(progress):
        if process == 1 and progress.num_steps >= FATAL_STEP:
            os.kill(os.getpid(), signal.SIGKILL)

    # Only process 0 has the files.
    files = folder if process == 0 else folder / "missing"
    try:
        jddvi.shard_rows(unreadable_rows, NUM_STATES, DISCOUNT)
    except OSError as error:
        missing = str(error)
    mdp = jddvi.shard_rows(own_rows, NUM_STATES, DISCOUNT)
    solution = solve(mdp, checkpoint=files / "early")
    try:
        solve(mdp.replace(discount=0.5), checkpoint=files / "early")
    except ValueError as error:
        refusal = str(error)
    swept = jddvi.sweep(lambda x: x * x, np.arange(5), batch_size=2)
    slope = jax.grad(lambda g: jddvi.q_values(mdp.replace(discount=g), np.ones(NUM_STATES)).sum())(DISCOUNT)
    results = {"slope": slope, "values": solution.values, "num_steps": solution.num_steps}
    np.savez(
        folder / f"results_{process}", **results, seen=seen, refusal=refusal, missing=missing, swept=swept
    )

    solve(mdp, checkpoint=files / "killed", checkpoint_seconds=0, progress=die)


if __name__ == "__main__":
    main(int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}", Path(sys.argv[3]))
