"""The command as a process: its streams, its failures and Ctrl-C."""

import errno
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import pytest

import jddvi
from jddvi._base.atomic import atomic_write
from jddvi.cli import main, output

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals, /proc and /dev/full")

ROOT = Path(__file__).parents[2]
SOLVE = ["solve", str(ROOT / "examples" / "machine.csv"), "--discount", "0.99"]
HEADER = "state,value,action\n"


def python(program, *args):
    prelude = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", prelude + program, *args]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)


@pytest.fixture
def ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as stream:
        yield stream


@pytest.mark.parametrize("name", ["/dev/fd/{fd}", "/proc/self/fd/{fd}", "/proc/{pid}/fd/{fd}", "link"])
@pytest.mark.parametrize("mode", ["a", "w"])
def test_a_file_that_is_open_is_written_where_it_stands(name, mode, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open("log", mode, buffering=1) as log:
        os.symlink(f"/dev/fd/{log.fileno()}", "link")
        log.write("before\n")
        with atomic_write(name.format(fd=log.fileno(), pid=os.getpid())) as stream:
            stream.write(b"results\n")
        log.write("after\n")
    assert Path("log").read_text() == "before\nresults\nafter\n"


@pytest.mark.parametrize(("name", "descriptor"), [("/dev/stdout", 1), ("/dev/stderr", 2), ("log", 1)])
def test_output_to_a_stream_that_is_appended_to_a_log(name, descriptor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log").write_text("earlier\n")
    with open("log", "a") as log, open(os.dup(descriptor), "w") as original:
        os.dup2(log.fileno(), descriptor)
        try:
            code = main([*SOLVE, "-o", name])
        finally:
            os.dup2(original.fileno(), descriptor)
    assert code == 0
    assert Path("log").read_text().startswith("earlier\n" + HEADER)


def test_a_closed_pipe_is_no_failure_to_converge(closed_pipe, monkeypatch, capsys):
    assert main([*SOLVE, "-o", f"/dev/fd/{closed_pipe.fileno()}"]) == 141
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys, "stdout", closed_pipe)
    monkeypatch.setattr(sys, "stderr", closed_pipe)
    assert (main(SOLVE), main(SOLVE[:2])) == (0, 2)
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    closed_pipe.flush()  # as Python does at exit


def test_messages_never_stray_into_the_results(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", None)
    assert main(SOLVE) == 0
    assert "converged" not in capsys.readouterr().out


def test_a_full_disk_is_named(monkeypatch, capsys):
    cause = os.strerror(errno.ENOSPC)
    assert main([*SOLVE, "-o", "/dev/full"]) == 2
    assert capsys.readouterr().err == f"jddvi: error: /dev/full: {cause}\n"
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(SOLVE) == 2
    assert capsys.readouterr().err == f"jddvi: error: standard output: {cause}\n"


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (lambda: bytearray(2**60), "the model does not fit in memory"),
        (lambda: jax.numpy.zeros(2**55).block_until_ready(), "the model does not fit in memory"),
        (lambda: {}["key"], "unexpected KeyError: 'key'"),
    ],
    ids=["Python", "XLA", "a bug"],
)
def test_any_other_failure_exits_2_with_one_line(failure, message, monkeypatch, capsys):
    monkeypatch.setattr(jddvi, "solve", lambda *_, **__: failure())
    assert main(SOLVE) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"jddvi: error: {message}")


@pytest.mark.parametrize(
    "start",
    ["from jddvi.cli import main; sys.exit(main())", "runpy.run_module('jddvi', run_name='__main__')"],
    ids=["entry point", "module"],
)
def test_ctrl_c_while_jax_is_imported(start):
    hook = "lambda event, args: event == 'import' and args[0] == 'jax' and signal.raise_signal(signal.SIGINT)"
    done = python(f"import runpy; sys.addaudithook({hook})\n{start}", *SOLVE)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "")


def test_ctrl_c_while_xla_compiles_skips_the_shutdown_that_would_crash():
    program = """
import atexit, jax.monitoring
from jddvi.cli import main
atexit.register(print, "shutting down")
jax.monitoring.register_scalar_listener(
    lambda event, *_, **__: "backend_compile" in event and signal.raise_signal(signal.SIGINT)
)
sys.exit(main())
"""
    done = python(program, *SOLVE)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "")


def test_ctrl_c_ends_a_horizon_that_is_one_long_call():
    program = """
import os, threading, jax.monitoring
from jddvi.cli import main
def interrupt_soon(event, *_, fun_name="", **__):
    if "backend_compile" in event and "plan" in fun_name:
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
jax.monitoring.register_event_duration_secs_listener(interrupt_soon)
sys.exit(main())
"""
    done = python(program, *SOLVE, "--horizon", str(2**31 - 1), "--first-period", "--no-cache")
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "")


def test_ctrl_c_in_a_caller_s_process_waits_for_the_solve_to_pause(ctrl_c, monkeypatch, capsys):
    stages = []

    def solve(mdp, progress):
        ctrl_c()
        stages.append("compiled")
        progress(jddvi.Progress(0, 0, 1.0, False))
        stages.append("went on")

    monkeypatch.setattr(jddvi, "solve", solve)
    assert (main(SOLVE), stages, capsys.readouterr()) == (130, ["compiled"], ("", ""))


def test_ctrl_c_waits_for_files_to_be_whole(ctrl_c, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda _: ctrl_c())
    with pytest.raises(KeyboardInterrupt):
        output.write({"results": b"a", "plot": b"b"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"results": "a", "plot": "b"}


def test_a_call_from_any_thread_leaves_the_signals_as_they_were(ctrl_c, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["jddvi", *SOLVE, "-o", str(tmp_path / "out.csv")])
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    codes = [main()]
    thread = threading.Thread(target=lambda: codes.append(main()))
    thread.start()
    thread.join()
    assert codes == [0, 0]
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


@pytest.mark.parametrize(
    ("prelude", "state"), [("", "True True"), ("import jax", "True False"), ("gc.disable()", "False False")]
)
def test_only_the_commands_own_process_has_its_garbage_collection_changed(prelude, state):
    program = f"""
import gc
from jddvi.cli import main
{prelude}
frozen = gc.get_freeze_count()
try:
    main()
finally:
    print(gc.isenabled(), gc.get_freeze_count() > frozen)
"""
    assert python(program, "--help").stdout.splitlines()[-1] == state


def test_the_package_waits_for_its_first_use_and_then_has_everything():
    program = """
import jddvi
from jddvi import cli
assert "jax" not in sys.modules
assert jddvi.bellman.Operator is jddvi.Operator
assert {*jddvi.__all__, "methods", "learning"} <= vars(jddvi).keys() and not hasattr(jddvi, "missing")
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""
    done = python(program)
    assert done.returncode == 0, done.stderr
