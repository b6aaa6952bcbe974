"""Solve case.toml on all ranks, and write what each holds to counts.json.

With `store`, write its mesh to mesh.h5 instead; with `stored`, solve on that file.
"""

import json
import sys
from pathlib import Path

import qopt_mpi
from qopt_mpi.driver.report import make_report
from qopt_mpi.driver.run import open_mesh
from qopt_mpi.driver.solution import solve_once
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.mesh.store.mesh_file import write_mesh
from qopt_mpi.parallel.communicator import private
from qopt_mpi.parallel.memory import peak_bytes

comm = private(None)
watch = Stopwatch(comm)
case = qopt_mpi.read_case(Path("case.toml"), ["mesh.file=mesh.h5"] * ("stored" in sys.argv))
case, source = open_mesh(comm, case, watch)
mesh = source.build(0)
if "store" in sys.argv:
    write_mesh(mesh, Path("mesh.h5"))
    sys.exit()
report = make_report(solve_once(case, mesh, watch), ())
held = comm.gather((peak_bytes() / 2**20, mesh.n_local / mesh.n_owned - 1, len(mesh.halo.ghosts)))
if held:
    memory, ghosts, neighbours = map(max, zip(*held, strict=True))
    counts = {
        "Unknowns a rank": report["dofs"] // comm.size,
        "Iterations": report["solver"]["iterations"],
        "MB": round(memory),
        "MB, rank 0": round(held[0][0]),
        "Ghosts": f"{ghosts:.0%}",
        "Neighbours": neighbours,
    }
    Path("counts.json").write_text(json.dumps(counts))
