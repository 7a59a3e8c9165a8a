"""The line that says what the benchmark ran on."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

PACKAGES = "JAX", "QuantEcon", "stormpy", "mdpsolver", "jaxdp", "pymdptoolbox", "mdpax"


def describe() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    versions = [f"Python {platform.python_version()}", *filter(None, map(_version, PACKAGES))]
    return (
        f"Processor: {names[0] if names else platform.machine()}. Cores: {cores}. "
        f"Memory: {memory / 2**30:.0f} GB. Versions: {', '.join(versions)}."
    )


def _version(package: str) -> str | None:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return None
