"""Results as Markdown."""

import os
import platform
import re
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_info

from bench.store import Report

NAMES = {
    "qopt": "qopt_mpi",
    "paper": "Paper's method",
    "ngsolve": "NGSolve",
    "dolfinx": "DOLFINx",
}


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    import_module("numpy")  # loads the BLAS that threadpoolctl then finds
    libraries = [
        f"{pool['internal_api']} {pool['version']} ({pool.get('architecture', 'any')} kernels)"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"{', '.join(libraries) or 'reference BLAS'}"
    )


def figure(number: float, digits: int = 3) -> str:
    """Rounded to significant digits, with no exponent."""
    scientific = f"{number:.{digits - 1}e}"
    return f"{float(scientific):.{max(0, digits - 1 - int(scientific.split('e')[1]))}f}"


def print_table(lines: Iterable[Report]) -> None:
    """Each line as it comes. The first has the headings as its keys; others may lack some."""
    headings: list[str] = []
    for line in lines:
        if not headings:
            headings = list(line)
            print(f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
        print(f"| {' | '.join(str(line.get(key, '')) for key in headings)} |", flush=True)
    print()
