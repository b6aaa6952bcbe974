"""Checking a case and estimating its run, without solving. Collective."""

from typing import Any

from mpi4py import MPI

from qopt_mpi.case import Case
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.limits import check_size
from qopt_mpi.driver.run import open_mesh
from qopt_mpi.driver.solution import LoadCase
from qopt_mpi.driver.stopwatch import Stopwatch

# A dry run checks a larger case on a coarser mesh, or not against the mesh at all.
_DRY_RUN_CELLS = 200_000


def dry_run(case: Case, comm: MPI.Comm) -> dict[str, Any]:
    """Check a case on a mesh that is quick to build, and estimate the real run."""
    watch = Stopwatch(comm)
    case, source = open_mesh(comm, case, watch)
    estimate = check_size(comm, case, source.dim, source.count(case.mesh.refine), memory=False)
    notes = list(source.notes)
    mesh = source.preview(case.mesh.refine, _DRY_RUN_CELLS)
    if mesh is None:
        notes.append("the mesh is too large for a dry run: tags and loads were not checked on it")
    else:
        notes += LoadCase(Discretisation(case, mesh, watch)).notes
        if mesh.n_global < estimate.cells:
            notes.append(f"tags and loads were checked on a coarser mesh, of {mesh.n_global} cells")
    return {
        "problem": case.problem,
        "ranks": comm.size,
        "estimate": estimate.report(),
        "notes": notes,
    }
