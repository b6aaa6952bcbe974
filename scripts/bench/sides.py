"""Run one side in a process of its own, in a folder of its own."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from operator import itemgetter
from pathlib import Path
from typing import Any

from bench.store import Report

PEERS = ("ngsolve", "dolfinx")
# CHOLMOD asks for four threads whatever OMP_NUM_THREADS says; only the limit stops it.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)
TIMEOUT_SECONDS = 3600


class RunFailed(Exception):
    """A side gave no solution."""


@functools.cache
def install(name: str) -> Path:
    """Install a peer if it is missing, and return its Python."""
    command = [Path(__file__).with_name("install"), name]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode != 0:
        raise SystemExit(f"could not install {name}")
    return Path(done.stdout.strip())


def execute(command: list[Any], folder: Path, talks: bool = False, **settings: str) -> None:
    """If it `talks`, its standard error is ours."""
    # timeout(1) sends SIGTERM, which lets a launcher end its ranks.
    done = subprocess.run(
        ["timeout", "--foreground", str(TIMEOUT_SECONDS), *map(str, command)],
        cwd=folder,
        env=os.environ | ONE_THREAD | settings,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=None if talks else subprocess.STDOUT,
        text=True,
    )
    if done.returncode != 0:
        raise RunFailed(f"status {done.returncode}: {done.stdout.strip()[-300:]}")


def run_module(
    side: str, module: str, *arguments: object, ranks: int = 1, talks: bool = False, **settings: str
) -> Report:
    """What a module leaves in report.json, when the side's Python runs it."""
    python, launch = Path(sys.executable), [os.environ["MPIEXEC"], "-n", ranks] * (ranks > 1)
    if side in PEERS:
        python = install(side)
        settings["PATH"] = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    if side == "ngsolve":
        launch, settings["NGS_NUM_THREADS"] = [], str(ranks)
    elif side == "dolfinx":
        # Our launcher's setting would stop the environment's own Open MPI 5.
        own = [python.with_name("mpiexec"), "-n", ranks] * (ranks > 1)
        launch = ["env", "-u", "EVENT_NOEPOLL", *own]
    with tempfile.TemporaryDirectory() as folder:
        execute([*launch, python, "-m", module, *arguments], Path(folder), talks, **settings)
        return json.loads(Path(folder, "report.json").read_text())


def clock(cpu: bool) -> str:
    """The name of a function in `time`."""
    return "process_time" if cpu else "perf_counter"


def run_case(
    case: Report, ranks: int = 1, cpu: bool = False, checkout: Path | None = None
) -> Report:
    """The figures of one of our runs, which is made again if it had to compile kernels."""
    path = os.pathsep.join([str(checkout)] * bool(checkout) + [os.environ["PYTHONPATH"]])
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(case, file)
        file.flush()
        for _ in range(2):
            arguments = "bench.run_case", file.name, clock(cpu)
            report = run_module("qopt", *arguments, ranks=ranks, PYTHONPATH=path)
            if not report["compiled"]:
                break
    return report


def fastest(runs: Mapping[str, Callable[[], Report]], repeat: int) -> dict[str, Report]:
    """The fastest report of each run. One that fails is named, and left out.

    The runs take turns, so that a slow spell of the machine does not hit one alone.
    """
    reports: dict[str, list[Report]] = {name: [] for name in runs}
    for _ in range(repeat):
        for name in list(reports):
            try:
                reports[name].append(runs[name]())
            except RunFailed as error:
                print(f"{name} failed, {error}", file=sys.stderr)
                del reports[name]
    return {name: min(each, key=itemgetter("seconds")) for name, each in reports.items()}
