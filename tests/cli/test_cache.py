"""The command's cache of compiled programs."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jddvi.cli import cache, main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME names the folder only there")

SOLVE = ["solve", str(Path(__file__).parents[2] / "examples" / "machine.csv"), "--discount", "0.99"]


def run(home, *flags):
    environment = os.environ | {"XDG_CACHE_HOME": str(home)}
    result = subprocess.run(
        [sys.executable, "-m", "jddvi", *SOLVE, *flags], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0 and result.stderr.startswith("converged") and result.stderr.count("\n") == 1
    return result.stdout


def entries(home):
    return {entry: entry.stat().st_mtime_ns for entry in home.glob("jddvi/*-cache")}


def test_a_second_run_compiles_nothing_and_a_damaged_entry_goes(tmp_path):
    output, first = run(tmp_path), entries(tmp_path)
    assert first and run(tmp_path) == output and entries(tmp_path) == first
    damaged = max(first, key=lambda entry: entry.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert run(tmp_path) == output
    assert not damaged.exists() or damaged.stat().st_size > 100


def test_it_can_be_switched_off_and_stays_off_inside_another_program(tmp_path, monkeypatch):
    run(tmp_path, "--no-cache")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert main(SOLVE) == 0 and jax.config.jax_compilation_cache_dir is None
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_or_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    (tmp_path / "jddvi").mkdir()
    (tmp_path / "jddvi").chmod(0o777)
    for home in (tmp_path / "file", tmp_path):
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        with cache.persistent_cache():
            assert jax.config.jax_compilation_cache_dir is None


def test_the_oldest_entries_go_when_it_is_full(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "other"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age, 100 - age))
    cache._shrink(tmp_path, 15)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["new-cache", "other"]
