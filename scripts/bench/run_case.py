"""Solve one case in a new process, on all ranks: python -m bench.run_case CASE.json CLOCK.

Writes report.json. A key "modes" in the case asks for that many modes instead.
"""

import json
import sys
import time
from pathlib import Path

from mpi4py import MPI

import qopt_mpi
from bench.peer import compiler_seconds

case, clock = json.loads(Path(sys.argv[1]).read_text()), getattr(time, sys.argv[2])
count = case.pop("modes", 0)
task = qopt_mpi.modes if count else qopt_mpi.solve
MPI.COMM_WORLD.barrier()
compiling, start = compiler_seconds(), clock()
report = task(case, count) if count else task(case).report
seconds = MPI.COMM_WORLD.allreduce(clock() - start, MPI.MAX)
# Asking the compiler for its version takes far less.
compiled = MPI.COMM_WORLD.allreduce(compiler_seconds() - compiling > 0.08, MPI.LOR)
if MPI.COMM_WORLD.rank == 0:
    first = report.get("sweep", [report])[0]
    figures = {
        "seconds": seconds,
        "compiled": compiled,
        "phases": report["seconds"],
        "memory_mb": report["peak_memory_mb"]["sum"],
        "rank_memory_mb": report["peak_memory_mb"]["max"],
        "dofs": first["dofs"],
        "iterations": first.get("solver", {}).get("iterations"),
        "solver": first.get("solver", {}).get("name"),
        "work": first.get("work"),
        "steps": report.get("adapt", {}).get("steps"),
    }
    Path("report.json").write_text(json.dumps(figures))
