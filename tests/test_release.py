"""What releases promised still holds, and the wheel has all of the package.

`releases/VERSION.json` lists a release's names and signatures. `python -m tests.test_release` prints them.
"""

import dataclasses
import enum
import functools
import inspect
import json
import pkgutil
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jddvi
from jddvi.cli.arguments import build_parser
from jddvi.mdp.stored import Stored

ROOT = Path(__file__).parents[1]
RELEASES = sorted(Path(__file__).with_name("releases").glob("*.json"))
BEYOND_ALL = [
    "jddvi.cli.main",
    *(f"jddvi.bellman.{name}" for name in ("Operator", "PolicyOperator", "Backup")),
]
STATE_FIELDS = {"values", "backup", "num_matvecs", "rank", "eigenvalues", "gains"}
# The reference shows `init` and `step` once, on the protocols. The others are internal.
UNLISTED = {
    "row_rewards",
    "reward_scale",
    "with_table",
    "followed",
    "chooses_actions",
    "has_quick_trials",
    "trial_backup",
    "is_robust",
    "has_adversary",
    "hold",
    "at",
    "init",
    "step",
    "resume",
    "correction",
    "backup_of_zeros",
    "backup_by_state",
}


def parameters(value):
    """Each as its name, its kind and its default."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    made = {f.name: f.default_factory() for f in fields if f.default_factory is not dataclasses.MISSING}
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(made.get(p.name, p.default))]
        for p in inspect.signature(value).parameters.values()
    ]


def describe(path, is_built_by_users=True):
    """The entries of one public name, and those of its members that the API reference or the docs name."""
    value = pkgutil.resolve_name(path)
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        return {f"{path}.{member.name}": int(member) for member in value}
    is_class = inspect.isclass(value)
    is_described = callable(value) and is_built_by_users and not (is_class and issubclass(value, Warning))
    entries = {path: parameters(value) if is_described else None}
    for name in dir(value) if is_class else ():
        if name in ("init", "step", "replace") or name in reference().get(f"jddvi.{value.__name__}", ()):
            member = getattr(value, name)
            entries[f"{path}.{name}"] = parameters(member) if callable(member) else None
    if is_class and issubclass(value, tuple):
        entries[f"{path}._fields"] = " ".join(value._fields)
    return entries


@functools.cache
def reference():
    """The names that the API reference shows, each with the members that it lists."""
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    entries = re.findall(r"^::: (\S+)\n((?: .*\n)*)", text, re.MULTILINE)
    return {name: re.findall(r"- (\w+)", options) for name, options in entries}


def public_names():
    modules = jddvi, jddvi.io, jddvi.envs
    return {
        f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__
    }


def interface():
    entries = {}
    for path in public_names():
        entries |= describe(path, is_built_by_users=path != "jddvi.MDP")
    for path in BEYOND_ALL:
        entries |= describe(path, is_built_by_users=path.endswith("main"))

    mdp = jddvi.envs.maze(0.9)
    operator = jddvi.bellman_operator(mdp, jddvi.envs.MAZE_POLICY)
    instances = {
        "mdp": (mdp, {"num_states", "discount", "state_labels", "action_labels"}),
        "operator": (operator, {"discount", "target"}),
        "backup": (operator.empty_backup(), {"values", "residual", "policy"}),
    }
    for name in jddvi.methods.__all__:
        instances[name] = jax.eval_shape(getattr(jddvi, name)().init, operator, jnp.zeros(25)), STATE_FIELDS
    for name, (instance, attributes) in instances.items():
        entries |= {f"{name}: {attribute}": None for attribute in sorted(attributes & set(dir(instance)))}

    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        entries |= {
            f"jddvi {name} {flag}": None for action in command._actions for flag in action.option_strings
        }
    return entries


def accepts(new, old):
    """Whether every call of the old signature means the same to the new one."""
    positional, keywords = (
        [p for p in old if "POSITIONAL" in p[1]],
        [p for p in old if "POSITIONAL" not in p[1]],
    )
    added = [p for p in new if p not in old]
    is_optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    return new[: len(positional)] == positional and all(p in new for p in keywords) and is_optional


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_promised_name_and_call_still_works(release):
    now, broken = interface(), []
    for name, then in json.loads(release.read_text(encoding="utf-8")).items():
        if name not in now or not (accepts(now[name], then) if isinstance(then, list) else now[name] == then):
            broken.append(name)
    assert not broken


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: None, True),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=1, *, c=2, e: None, False),
    ],
)
def test_the_comparison_of_signatures_can_fail(new, is_compatible):
    assert accepts(parameters(new), parameters(lambda a, b=1, *, c=2: None)) == is_compatible


def test_the_reference_has_every_public_name_and_no_other():
    assert reference().keys() == {
        path for path, value in public_names().items() if not inspect.ismodule(value)
    }


def test_the_reference_has_every_documented_member():
    for path, value in public_names().items():
        names = (
            [*vars(value), *(vars(Stored) if value is jddvi.MDP else ())] if inspect.isclass(value) else ()
        )
        members = {name: getattr(value, name, None) for name in names}
        documented = {
            name
            for name, member in members.items()
            if (inspect.isroutine(member) or isinstance(member, property | enum.Enum)) and member.__doc__
        }
        listed = set(reference().get(path, ()))
        assert {name for name in documented - UNLISTED if not name.startswith("_")} <= listed, path
        assert listed <= members.keys(), path


def test_the_overview_of_the_reference_names_every_function_and_class():
    overview = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = {path.split(".")[-1] for path, value in public_names().items() if callable(value)}
    assert names <= set(re.findall(r"`(\w+)`", overview))


def test_the_citation_names_this_version():
    assert f"\nversion: {jddvi.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_wheel_has_the_whole_package_and_runs_by_itself(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed == {"jddvi/py.typed", *(p.relative_to(ROOT).as_posix() for p in ROOT.glob("jddvi/**/*.py"))}
    assert "jddvi = jddvi.cli:main" in next(tmp_path.glob("*.dist-info/entry_points.txt")).read_text()

    program = "import jddvi.cli; print(jddvi.__file__); jddvi.cli.main(['--version'])"
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert result.stdout.splitlines() == [
        str(tmp_path / "jddvi" / "__init__.py"),
        f"jddvi {jddvi.__version__}",
    ]


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()) + "\n}")
