"""Write docs/api.md from the docstrings of the public names: `make api`."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jddvi
from jddvi.bellman import Backup, Operator, PolicyOperator

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """\
# API reference

Made from the docstrings by `make api`. These names stay in every later release; all else is internal."""
PROTOCOL = {"init", "step"}  # of every method and learner
INTERNAL = {"resume", "correction", "backup_of_zeros", "backup_by_state"}
# Users get these from the library, and do not build them.
RETURNED = (
    jddvi.MDP,
    jddvi.Solution,
    jddvi.Status,
    jddvi.ConvergenceWarning,
    Operator,
    PolicyOperator,
    Backup,
    jddvi.Method,
    jddvi.Learner,
)


def reference() -> str:
    """The whole page."""
    parts = [INTRODUCTION]
    for module in (jddvi, jddvi.io, jddvi.envs):
        parts += [f"## {module.__name__}", *_module(module)]
    return "\n\n".join(parts) + "\n"


def _module(module: ModuleType) -> Iterator[str]:
    members = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    constants = [
        name for name, value in members.items() if not callable(value) and not inspect.ismodule(value)
    ]
    if constants:
        yield "Constants: " + ", ".join(f"`{name}`" for name in constants) + "."
    for name, value in members.items():
        if callable(value):
            yield from _entry(name, value)


def _entry(name: str, value: Any, level: str = "###") -> Iterator[str]:
    yield f"{level} `{name}`"
    if callable(value) and value not in RETURNED:
        yield f"```py\n{textwrap.fill(name + _signature(value), 100, subsequent_indent='    ')}\n```"
    yield _markdown(inspect.getdoc(value) or "")
    if inspect.isclass(value):
        for attribute in vars(value):
            member = getattr(value, attribute, None)
            is_hidden = attribute.startswith("_") or attribute in PROTOCOL | INTERNAL
            if (
                not is_hidden
                and (inspect.isroutine(member) or isinstance(member, property))
                and member.__doc__
            ):
                yield from _entry(f"{name}.{attribute}", member, "####")


def _signature(value: Any) -> str:
    """Without annotations, whose text differs between versions of Python and JAX."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    made = {f.name: f.default_factory() for f in fields if f.default_factory is not dataclasses.MISSING}
    parameters = [
        p.replace(annotation=p.empty, default=made.get(p.name, p.default))
        for p in inspect.signature(value).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _markdown(docstring: str) -> str:
    """Turn the sections that list names, such as `Args:`, into lists."""

    def as_list(section: re.Match[str]) -> str:
        items = re.sub(r"\n {6,}", " ", section[1])
        return re.sub(r"^ {4}([^:\n]+): ", r"- `\1`: ", items, flags=re.MULTILINE)

    return re.sub(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", as_list, docstring, flags=re.MULTILINE)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
