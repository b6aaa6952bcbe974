"""The material of each cell. Collective."""

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.case import MaterialSpec
from qopt_mpi.driver.selection import anywhere, select_cells
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import Coefficient
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max, global_sum


def materials(spec: MaterialSpec, mesh: Mesh) -> tuple[dict[str, Coefficient], IntArray]:
    tables = [spec.default or {}, *spec.regions.values()]
    names, which = ["", *spec.regions], np.zeros(mesh.n_local, np.intp)
    for number, name in enumerate(spec.regions, 1):
        cells = select_cells(mesh, (name,), f"material.regions.{name}")
        differs = np.array([False] + [table != tables[number] for table in tables[1:]])
        clash = global_max(mesh.comm, which[cells & differs[which]].max(initial=0))
        if clash:
            raise InputError(
                f"material.regions: {names[clash]} and {name} share cells but differ in material"
            )
        which[cells] = number
    if spec.default is None and anywhere(mesh, which == 0):
        count = global_sum(mesh.comm, (which[mesh.owned] == 0).sum())
        raise InputError(
            f"material: {count} cells are in none of the regions; complete [material], or add "
            f"their region (the cell tags are: {', '.join(mesh.cell_tags.names)})"
        )
    rows = np.array([[table.get(key, np.nan) for key in tables[-1]] for table in tables])
    regions = np.unique(np.nan_to_num(rows), axis=0, return_inverse=True)[1].ravel()
    return {
        key: Coefficient(row[which]) for key, row in zip(tables[-1], rows.T, strict=True)
    }, regions[which]
