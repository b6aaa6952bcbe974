"""What passes through each tagged boundary: heat flows or support reactions. Collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.case import Case, LoadSpec
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.loads.functionals import Load, PieceLoad
from qopt_mpi.parallel import global_sum
from qopt_mpi.problems.base import Problem


def balance_report(
    case: Case,
    method: Problem,
    solution: Field,
    loads: Sequence[tuple[LoadSpec, Load]],
    moments: Functional | None,
) -> dict[str, Any]:
    """The totals by face tag, by `where` entry and for "all", and the load that they balance.

    A flux counts loads on outer faces as part of what passes through the boundary. A reaction
    is that of the supports alone, and is given for held boundaries only.
    """
    if moments is None or (inflow := method.balance(solution, moments)) is None:
        return {}
    mesh, vector = method.mesh, method.form.components > 1
    is_flux = case.problem == "poisson"
    name, sign = ("boundary_flux", -1) if is_flux else ("reactions", 1)
    total = np.einsum("nci->c", moments.values)
    outer = mesh.boundary[mesh.owned]
    counted = outer
    if not is_flux:
        held = method.setting.faces(inflow.shape[2], *method.supports)[mesh.owned]
        counted = np.einsum("nfc->nf", held)
    else:
        for spec, load in loads:
            if spec.type == "face" and isinstance(load, PieceLoad):
                applied = load.by_source(
                    mesh, moments.basis, outer.size, len(total)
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
    for entry, condition in zip(case.boundaries, method.setting.conditions, strict=True):
        if entry.where is not None:
            chosen = condition.faces[mesh.owned][counted]
            totals[entry.key] = global_sum(mesh.comm, (values * chosen).sum(axis=0))
    totals["all"] = by_label[:, :-1].sum(axis=0)
    return {
        name: {tag: plain(values) for tag, values in totals.items()},
        "total_load": plain(global_sum(mesh.comm, total)),
    }
