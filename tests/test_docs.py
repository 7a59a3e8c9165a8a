import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from docs import make_api

ROOT = Path(__file__).parents[1]
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run(program, folder, **environment):
    command = [sys.executable, "-W", "error::UserWarning", "-c", program]
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr


def test_the_readme_runs_with_the_compilers_settings_as_users_have_them(tmp_path):
    run("\n".join(examples(README)), tmp_path, XLA_FLAGS="")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [page for page in MANUAL if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "page.py").write_text("\n".join(examples(page)), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)  # as JAX starts, and so that a page can switch it on
    try:
        runpy.run_path("page.py", run_name="__main__")
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


def test_the_api_reference_is_current():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.reference(), "run `make api`"


def test_importing_loads_no_extras_and_leaves_jax_as_it_was(tmp_path):
    program = """
import sys, jax
before = dict(jax.config.values)
import jddvi
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
assert not {"matplotlib", "tqdm", "gymnasium", "quantecon", "mdptoolbox"} & sys.modules.keys()
"""
    run(program, tmp_path)
