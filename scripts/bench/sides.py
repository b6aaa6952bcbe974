"""Run one side on one row, in a process of its own."""

import functools
import json
import os
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bench.peer import Report
from bench.rows import ROWS, RTOL, Row

# CHOLMOD asks for four threads whatever OMP_NUM_THREADS says; only the limit stops it.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)
TIMEOUT_SECONDS = 900


class RunFailed(Exception):
    """A side gave no solution."""


@functools.cache
def install(name: str) -> str:
    """Install a peer, or Gmsh's libraries, if missing. Returns the peer's Python."""
    command = [Path(__file__).with_name("install"), name]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode != 0:
        raise SystemExit(f"could not install {name}")
    return done.stdout.strip()


def execute(command: list[Any], folder: Path, **settings: str) -> None:
    # timeout(1) sends SIGTERM, which lets a launcher end its ranks.
    done = subprocess.run(
        ["timeout", "--foreground", str(TIMEOUT_SECONDS), *map(str, command)],
        cwd=folder,
        env=os.environ | ONE_THREAD | settings,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode != 0:
        raise RunFailed(f"status {done.returncode}: {done.stdout.strip()[-500:]}")


def launcher(ranks: int, mpiexec: Path | None = None) -> list[Any]:
    return [mpiexec or os.environ["MPIEXEC"], "-n", ranks] if ranks > 1 else []


def prepare(row: Row, folder: Path) -> None:
    """Write the mesh files that the row needs."""
    if row.unstructured:
        install("gmsh")
        execute([sys.executable, "-m", "bench.cube", row.size, folder], folder)


def warm_up(row: Row, folder: Path) -> None:
    """Compile our kernels for a row, on a small box that uses them all."""
    box = replace(ROWS[row.name], unstructured=False).scaled(0.2)
    solve(case_text(box), 1, folder)


def case_text(row: Row, smoother: str = "auto", more_load: str = "") -> str:
    mesh = 'file = "cube.msh"' if row.unstructured else f"box = {[row.size] * row.dim}"
    material, load = "", '"1 + x*y"'
    if row.problem == "elasticity":
        material, load = f"mu = 1, lambda = {row.lame_lambda}", f"[{', '.join([load] * row.dim)}]"
    held = "clamped" if row.problem == "plate" else "dirichlet"
    return f"""
        problem = "{row.problem}"
        mesh = {{ {mesh} }}
        material = {{ {material} }}
        method = {{ degree = {row.degree}, penalty = {row.penalty}, smoother = "{smoother}" }}
        boundary = [{{ on = "all", type = "{held}" }}]
        load = [{{ type = "volume", value = {load} }}, {more_load}]
        solver = {{ rtol = {RTOL} }}
        output = {{ file = false }}
    """


def solve(text: str, ranks: int, folder: Path, *settings: str) -> Report:
    """The report of one of our runs; `settings` are those of --set."""
    (folder / "case.toml").write_text(text)
    command = [sys.executable, "-m", "qopt_mpi", "case.toml", "--json", "report.json"]
    execute(launcher(ranks) + command + [f"--set={setting}" for setting in settings], folder)
    return json.loads((folder / "report.json").read_text())


def run_ours(row: Row, smoother: str, ranks: int, folder: Path) -> Report:
    report = solve(case_text(row, smoother), ranks, folder)
    return {
        "solver": report["solver"]["name"],
        "seconds": report["seconds"]["total"],
        "load_seconds": report["seconds"]["load"],
        "dofs": report["dofs"],
        "iterations": report["solver"]["iterations"],
        "work": report["work"],
        "memory_mb": report["peak_memory_mb"]["sum"],
    }


def run_peer(
    peer: str, row: Row, solver: str, ranks: int, folder: Path, prefix: Path | None = None
) -> Report:
    """`prefix` is an environment that holds the peer, with its own Python, MPI and compiler."""
    python = prefix / "bin/python" if prefix else install(peer)
    path = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    command = [python, "-m", f"bench.peer_{peer}", json.dumps(asdict(row)), solver, folder]
    if peer == "ngsolve":
        execute(command, folder, NGS_NUM_THREADS=str(ranks), PATH=path)
    elif prefix:
        # Our launcher's setting would stop the environment's Open MPI 5.
        launch = ["env", "-u", "EVENT_NOEPOLL", *launcher(ranks, prefix / "bin/mpiexec")]
        execute(launch + command, folder, PATH=path)
    else:
        execute(launcher(ranks) + command, folder)
    return {"solver": solver} | json.loads((folder / "report.json").read_text())
