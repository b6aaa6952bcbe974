"""The results as Markdown."""

import os
import platform
import re
import statistics
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_info

from bench.peer import Report

NAMES = {"dolfinx": "DOLFINx", "ngsolve": "NGSolve"}
HEADINGS = [
    *("Row", "Unknowns", "Seconds", "Load", "Iterations", "MB"),
    *("Peer", "Seconds", "Iterations", "MB", "Speed-up", "Work differs by"),
]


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


def speed_up(result: Report, peer: str) -> float:
    return result["peers"][peer]["seconds"] / result["ours"]["seconds"]


def lines_of(name: str, result: Report) -> list[list[str]]:
    """One line for each peer, the first of which also holds our figures."""
    ours = result["ours"]
    left = [
        name,
        f"{ours['dofs']:,}",
        f"{ours['seconds']:.2f}",
        f"{ours['load_seconds'] / ours['seconds']:.0%}",
        str(ours["iterations"]),
        f"{ours['memory_mb']:.0f}",
    ]
    rights = [
        [
            f"{NAMES[peer]}, {theirs['solver']}",
            f"{theirs['seconds']:.2f}",
            str(theirs["iterations"]),
            f"{theirs['memory_mb']:.0f}",
            f"{speed_up(result, peer):.1f}",
            f"{theirs['work_difference']:.0e}",
        ]
        for peer, theirs in result["peers"].items()
    ] or [[""] * (len(HEADINGS) - len(left))]
    return [left + rights[0]] + [[""] * len(left) + right for right in rights[1:]]


def markdown(results: dict[str, Report], ranks: int) -> str:
    lines = [HEADINGS, ["---"] * len(HEADINGS)]
    for name, result in results.items():
        lines += lines_of(name, result)
    text = [f"| {' | '.join(line)} |" for line in lines] + [""]
    for peer, title in NAMES.items():
        ratios = [speed_up(result, peer) for result in results.values() if peer in result["peers"]]
        if ratios:
            mean = statistics.geometric_mean(ratios)
            text.append(
                f"Speed-up over {title}: geometric mean {mean:.1f}, least {min(ratios):.1f}."
            )
    text.append(f"Ranks: {ranks}, one BLAS thread each. Machine: {hardware()}.")
    return "\n".join(text)
