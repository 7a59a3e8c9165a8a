"""Tests run in x64 mode with strict rank promotion. A float32 test builds its model from float32 arrays."""

import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# Compilation takes most of the suite's time, and the models are too small to need optimised code.
FLAGS = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):  # an unknown flag aborts the process
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
CACHE_HOME = tempfile.TemporaryDirectory()
OWN_FLAGS = [flag for flag in os.environ.get("XLA_FLAGS", "").split() if flag not in FLAGS]
os.environ["XLA_FLAGS"] = " ".join(OWN_FLAGS + FLAGS)
os.environ["XDG_CACHE_HOME"] = (
    CACHE_HOME.name
)  # the command must not fill the cache of whoever runs the tests

import jax
import pytest
from hypothesis import settings

from jddvi.linear.dense import DenseElimination
from jddvi.linear.iteration import Iteration
from jddvi.linear.sparse import SparseElimination

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

LONGEST = {"test_discounted.py", "test_docs.py", "test_sharding.py", "test_transformations.py"}
MEMORY_MAPS, MOST_MAPS = Path("/proc/self/maps"), 25_000  # Linux allows 65,530
gc.set_threshold(100_000)  # tracing makes many objects and little garbage

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile with XLA's default flags, as users do")


def pytest_configure(config):
    if config.getoption("--optimise"):  # XLA reads its flags at the first computation
        os.environ["XLA_FLAGS"] = " ".join(OWN_FLAGS)


def pytest_collection_modifyitems(items):
    """Workers take whole files in this order. A long one that came last would leave the others idle."""
    items.sort(key=lambda item: item.path.name not in LONGEST)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Modules share them until they near the limit on a process's memory maps, of which each holds some."""
    yield
    if not MEMORY_MAPS.exists() or MEMORY_MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
    gc.collect()
    gc.freeze()


@pytest.fixture(params=["dense", "sparse", "iteration"])
def each_solver(request, monkeypatch):
    """Makes a small model without a discount take the linear solver of a larger one."""
    solver = {
        "dense": DenseElimination(),
        "sparse": SparseElimination(None, None, 1e9, 2**12),
        "iteration": Iteration(),
    }
    monkeypatch.setattr("jddvi.linear.choice.DenseElimination", lambda: solver[request.param])
    return request.param
