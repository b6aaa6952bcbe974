"""Mesh the unit cube with Gmsh: cube.py SIZE FOLDER.

Writes cube.msh for qopt_mpi, and the same mesh as plain arrays, cube.npz, for the peers.
"""

import sys
from pathlib import Path

import gmsh
import numpy as np

TRIANGLE, TETRAHEDRON = 2, 4


def main(size: int, folder: Path) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / size)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.renumberNodes()
    gmsh.write(str(folder / "cube.msh"))
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    cells, faces = (
        gmsh.model.mesh.getElementsByType(kind)[1].astype(np.int64) - 1
        for kind in (TETRAHEDRON, TRIANGLE)
    )
    np.savez(
        folder / "cube.npz",
        points=coordinates.reshape(-1, 3)[np.argsort(tags)],
        cells=cells.reshape(-1, 4),
        faces=faces.reshape(-1, 3),
    )
    gmsh.finalize()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
