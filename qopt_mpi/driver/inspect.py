"""The `mesh` command: counts, tags and quality of a mesh file, and its conversion."""

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from qopt_mpi.case import MeshSpec
from qopt_mpi.driver.meshes import MeshSource
from qopt_mpi.mesh.geometry import quality
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import connected_parts
from qopt_mpi.mesh.store.mesh_file import write_mesh
from qopt_mpi.parallel import global_max, global_min, global_sum
from qopt_mpi.reference import face_vertices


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
        "faces": _tagged_faces(mesh),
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


def _tagged_faces(mesh: Mesh) -> dict[str, dict[str, Any]]:
    """Each face tag's number, measure and box, by which a user can tell which faces it has."""
    tags, labels = mesh.face_tags, mesh.cells.face_labels[mesh.owned]
    cells, faces = np.nonzero((labels > 0) & mesh.first_sides())
    labels, corners = (
        labels[cells, faces],
        mesh.corners[cells[:, None], face_vertices(mesh.dim)[faces]],
    )
    measures = np.bincount(labels, mesh.areas[cells, faces], tags.n_labels).astype(float)
    boxes = np.full((tags.n_labels, 2, mesh.dim), -np.inf)
    np.maximum.at(boxes, labels, np.stack([-corners.min(axis=1), corners.max(axis=1)], axis=1))
    measures, boxes = global_sum(mesh.comm, measures), global_max(mesh.comm, boxes)
    totals, numbers = (
        tags.totals(measures, measures > 0),
        dict(zip(tags.names, tags.numbers, strict=True)),
    )
    which, labels = tags.labels_of(totals)
    by_tag = np.full((len(totals), 2, mesh.dim), -np.inf)
    np.maximum.at(by_tag, which, boxes[labels])
    return {
        name: {
            "number": numbers[name],
            "measure": float(measure),
            "lower": (0.0 - box[0]).tolist(),
            "upper": box[1].tolist(),
        }
        for (name, measure), box in zip(totals.items(), by_tag, strict=True)
    }
