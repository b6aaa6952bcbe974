"""Solve a case on all ranks, and write what the largest holds: python -m bench.counts CASE.json.

With the further word `mumps`, a plate's coarsest level goes to MUMPS on any number of ranks.
"""

import json
import sys
from pathlib import Path

import qopt_mpi
from qopt_mpi.parallel.memory import peak_bytes
from qopt_mpi.preconditioners.plate import multigrid

if "mumps" in sys.argv:
    multigrid._MANY_RANKS = sys.maxsize
result = qopt_mpi.solve(json.loads(Path(sys.argv[1]).read_text()))
mesh, report = result._fields["solution"]().mesh, result.report
own = peak_bytes() / 2**20, mesh.n_owned, mesh.n_local / mesh.n_owned - 1, len(mesh.halo.ghosts)
if held := mesh.comm.gather(own):
    memory, cells, ghosts, neighbours = map(max, zip(*held, strict=True))
    assert report.get("adapt", {"reached": True})["reached"]
    counts = {
        "Unknowns a rank": f"{report['dofs'] // len(held):,}",
        "Iterations": report["solver"]["iterations"],
        "MB": round(memory),
        "Cells over the mean": f"{cells * len(held) / mesh.n_global:.2f}",
        "Ghosts": f"{ghosts:.0%}",
        "Neighbours": neighbours,
    }
    Path("report.json").write_text(json.dumps(counts))
