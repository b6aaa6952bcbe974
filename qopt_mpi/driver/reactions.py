"""What passes through each tagged boundary: heat flows or support reactions. Collective."""

from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.driver.solution import Solution
from qopt_mpi.loads.functionals import PieceLoad
from qopt_mpi.parallel import global_sum


def reactions_report(solution: Solution) -> dict[str, Any]:
    """The totals by face tag, by `where` entry and for "all", and the load that they balance.

    A flux counts loads on outer faces as part of what passes through the boundary. A reaction
    is that of the supports alone, and is given for held boundaries only.
    """
    case, problem, functional = solution.case, solution.problem, solution.load.functional
    if (inflow := problem.reactions(solution.field, functional, solution.load.tested)) is None:
        return {}
    mesh, vector = problem.mesh, problem.form.components > 1
    is_flux = case.problem == "poisson"
    name, sign = ("boundary_flux", -1) if is_flux else ("reactions", 1)
    total = np.einsum("nci->c", functional.values)
    outer = mesh.boundary[mesh.owned]
    counted = outer
    if not is_flux:
        held = problem.data.faces(inflow.shape[2], *problem.held)[mesh.owned]
        counted = np.einsum("nfc->nf", held)
    else:
        for spec, load in solution.load.loads:
            if spec.type == "face" and isinstance(load, PieceLoad):
                applied = load.by_source(
                    mesh, functional.basis, outer.size, len(total)
                ) * outer.reshape(-1, 1)
                inflow += applied.reshape(inflow.shape)
                total -= applied.sum(axis=0)

    def plain(values: FloatArray) -> Any:
        return (values + 0.0).tolist() if vector else float(values[0]) + 0.0

    labels, values = mesh.cells.face_labels[mesh.owned][counted], sign * inflow[counted]
    by_label = np.zeros((len(mesh.face_tags.table), values.shape[1] + 1))
    np.add.at(by_label, labels, np.column_stack([values, np.ones(len(labels))]))
    by_label = global_sum(mesh.comm, by_label)
    totals = mesh.face_tags.totals(by_label[:, :-1], by_label[:, -1] > 0)
    for entry, condition in zip(case.boundaries, problem.data.conditions, strict=True):
        if entry.where is not None:
            chosen = condition.faces[mesh.owned][counted]
            totals[entry.key] = global_sum(mesh.comm, (values * chosen).sum(axis=0))
    totals["ALL" if "all" in totals else "all"] = by_label[:, :-1].sum(axis=0)
    return {
        name: {tag: plain(values) for tag, values in totals.items()},
        "total_load": plain(global_sum(mesh.comm, total)),
    }
