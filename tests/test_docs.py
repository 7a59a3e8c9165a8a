import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from docs import make_api

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "page.py").write_text("\n".join(examples(page)), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)  # as JAX starts, and so that a page can switch it on
    try:
        with jax.numpy_rank_promotion("allow"):
            runpy.run_path("page.py", run_name="__main__")
    finally:
        jax.config.update("jax_enable_x64", True)
    if page.name == "README.md":
        assert f"# {capsys.readouterr().out.strip()}, as in float64" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


def test_the_api_reference_is_current():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.reference(), "run `make api`"


def test_importing_loads_no_extras_and_leaves_jax_as_it_was():
    program = """
import sys, jax
before = dict(jax.config.values)
import jddvi
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays()
assert not {"matplotlib", "tqdm", "gymnasium", "quantecon", "mdptoolbox"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True, timeout=300)
