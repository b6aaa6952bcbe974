"""Checking a case and estimating its run, without solving. Collective."""

from typing import Any

from mpi4py import MPI

from qopt_mpi.case import Case
from qopt_mpi.driver.discretisation import Discretisation
from qopt_mpi.driver.limits import estimate_size, factor_bytes
from qopt_mpi.driver.run import open_mesh
from qopt_mpi.driver.solution import LoadCase
from qopt_mpi.driver.stopwatch import Stopwatch
from qopt_mpi.parallel.memory import available_bytes

# A dry run checks a larger case on a coarser mesh, or not against the mesh at all.
_DRY_RUN_CELLS = 200_000


def dry_run(case: Case, comm: MPI.Comm, ranks: int | None = None) -> dict[str, Any]:
    """Check a case on a mesh that is quick to build, and estimate a run on so many ranks.

    No size is refused: the run may be meant for another machine.
    """
    ranks = ranks or comm.size
    watch = Stopwatch(comm)
    case, source = open_mesh(comm, case, watch)
    estimate = estimate_size(case, source.dim, source.count(case.mesh.refine))
    mesh = source.preview(case.mesh.refine, _DRY_RUN_CELLS, case)
    notes, factor = list(source.notes), 0.0
    if fault := estimate.index_fault(ranks):
        notes.append(f"so many unknowns {fault}")
    if case.solver.type == "direct":
        factor = factor_bytes(case, source.dim, estimate, ranks)
        notes.append(
            f"the direct solver's share is about {factor / ranks / 2**20:.0f} MB a rank; "
            "it is less on a slender domain"
        )
    if mesh is None:
        notes.append("the mesh is too large for a dry run: tags and loads were not checked on it")
    else:
        notes += LoadCase(Discretisation(case, mesh, watch)).notes
        if mesh.n_global < estimate.cells:
            notes.append(f"tags and loads were checked on a coarser mesh, of {mesh.n_global} cells")
    return {
        "problem": case.problem,
        "ranks": ranks,
        "estimate": estimate.report(ranks, factor)
        | {"available_mb": available_bytes(comm) / 2**20},
        "notes": notes,
    }
