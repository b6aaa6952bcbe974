"""MED, the HDF5 format of Salome and code_aster, from version 2.3."""

from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import hdf5
from qopt_mpi.mesh.readers.draft import Draft, by_tag
from qopt_mpi.mesh.readers.scan import check_count, damaged, decode, whole
from qopt_mpi.mesh.readers.shapes import Shape, unknown_type

_TYPES = {  # name: number of nodes
    Shape.POINT: {"PO1": 1},
    Shape.LINE: {"SE2": 2, "SE3": 3, "SE4": 4},
    Shape.TRIANGLE: {"TR3": 3, "TR6": 6, "TR7": 7},
    Shape.TETRAHEDRON: {"TE4": 4, "T10": 10},
    Shape.QUADRILATERAL: {"QU4": 4, "QU8": 8, "QU9": 9},
    Shape.HEXAHEDRON: {"HE8": 8, "H20": 20, "H27": 27},
    Shape.PRISM: {"PE6": 6, "P15": 15, "P18": 18},
    Shape.PYRAMID: {"PY5": 5, "P13": 13},
}
_KINDS = {name: (shape, n) for shape, names in _TYPES.items() for name, n in names.items()}
_NAME_LENGTH = 80


def read(path: Path) -> Draft:
    """Each element has a family, and each family lists the groups that it is in."""
    draft = Draft()
    with hdf5.open_file(path) as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise InputError(f"the file holds {len(names)} MED meshes; export exactly one")
        mesh = file["ENS_MAA"][names[0]]
        dim = int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = _families(mesh["FAS"] if "FAS" in mesh else file.get("FAS", {}).get(names[0]))
        if "MAI" not in step:
            raise InputError("the mesh is structured or has no cells; export it as unstructured")
        # Arrays are stored column by column.
        draft.add_nodes(hdf5.array(step, "NOE/COO").reshape(dim, -1).T, 1)
        for kind, block in step["MAI"].items():
            if kind not in _KINDS:
                raise unknown_type({"POG": "polygon", "POE": "polyhedron"}.get(kind, kind))
            shape, width = _KINDS[kind]
            elements = draft.add_elements(shape, hdf5.array(block, "NOD").reshape(width, -1).T)
            check_count(int(block["NOD"].attrs.get("NBR", len(elements))), len(elements), "cells")
            if "FAM" in block:
                tags = whole(hdf5.array(block, "FAM"))
                if len(tags) != len(elements):
                    raise damaged("the elements and their families differ in count")
                for family, chosen in by_tag(tags):
                    for name in families.get(family, []):
                        draft.add_group(name, None, elements[chosen])
    return draft


def _families(table: Any) -> dict[int, list[str]]:
    """The names of the groups of each family of elements."""
    families = {}
    for family in table["ELEME"].values() if table and "ELEME" in table else ():
        if "GRO" in family:
            stored = hdf5.array(family, "GRO/NOM")
            text = (stored if stored.dtype.kind == "S" else stored.astype(np.uint8)).tobytes()
            names = (decode(text[k : k + _NAME_LENGTH]) for k in range(0, len(text), _NAME_LENGTH))
            families[int(family.attrs["NUM"])] = [name for name in names if name]
    return families
