"""The `mesh` command: counts, tags and quality of a mesh file, and its conversion."""

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from qopt_mpi.case import MeshSpec
from qopt_mpi.driver.meshes import MeshSource
from qopt_mpi.mesh.geometry import quality
from qopt_mpi.mesh.nodes import connected_parts
from qopt_mpi.mesh.store.mesh_file import write_mesh
from qopt_mpi.parallel import global_max, global_min, global_sum


def inspect_mesh(comm: MPI.Comm, spec: MeshSpec, target: Path | None) -> dict[str, Any]:
    """Describe a mesh, and store it in our own format if there is a `target`. Collective."""
    source = MeshSource.open(comm, spec, for_case=False)
    mesh = source.build(spec.refine)
    shapes = quality(mesh.dim, mesh.volumes, mesh.face_diameters)[mesh.owned]
    sizes = mesh.volumes if mesh.dim == 1 else mesh.face_diameters.max(axis=1)
    lower, upper = mesh.bounds()
    description = mesh.describe() | {
        "parts": len(connected_parts(mesh)[1]),
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "size": {
            "min": global_min(comm, sizes.min(initial=np.inf)),
            "max": global_max(comm, sizes.max(initial=0.0)),
        },
        "quality": {
            "min": global_min(comm, shapes.min(initial=1.0)),
            "mean": global_sum(comm, shapes.sum()) / mesh.n_global,
        },
    }
    if target is not None:
        write_mesh(mesh, target)
    return {"mesh": description, "notes": list(source.notes)}
