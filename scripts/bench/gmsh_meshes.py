"""Gmsh's meshes of boxes, made once and kept: as .msh for qopt_mpi, and as arrays for any side."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bench.store import FOLDER

# Gmsh's element types, by dimension.
_SIMPLEX = {1: 1, 2: 2, 3: 4}


def gmsh_file(sides: Sequence[float], size: float) -> Path:
    """The mesh of the box with these sides, whose edges are about `size` long."""
    path = FOLDER / f"box-{'x'.join(map(str, sides))}-{size:.6g}.msh"
    if not path.exists():
        _generate(sides, size, path)
    return path


def gmsh_mesh(sides: Sequence[float], size: float) -> dict[str, np.ndarray]:
    """Its points, cells and boundary faces."""
    return dict(np.load(gmsh_file(sides, size).with_suffix(".npz")))


def _generate(sides: Sequence[float], size: float, path: Path) -> None:
    import gmsh  # the peers lack it, and find the files made

    dim, mesh = len(sides), gmsh.model.mesh
    gmsh.initialize(readConfigFiles=False)
    options = {"General.Terminal": 0, "Mesh.Binary": 1}
    for name, value in (options | {"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size}).items():
        gmsh.option.setNumber(name, value)
    (gmsh.model.occ.addBox if dim == 3 else gmsh.model.occ.addRectangle)(0, 0, 0, *sides)
    gmsh.model.occ.synchronize()
    mesh.generate(dim)
    mesh.renumberNodes()
    tags, coordinates, _ = mesh.getNodes()
    cells, faces = (
        mesh.getElementsByType(_SIMPLEX[k])[1].astype(np.int64).reshape(-1, k + 1) - 1
        for k in (dim, dim - 1)
    )
    points = coordinates.reshape(-1, 3)[np.argsort(tags), :dim]
    FOLDER.mkdir(parents=True, exist_ok=True)
    np.savez(path.with_suffix(".npz"), points=points, cells=cells, faces=faces)
    unfinished = path.with_suffix(f".{os.getpid()}.msh")
    gmsh.write(str(unfinished))
    gmsh.finalize()
    unfinished.replace(path)
