"""MED, the HDF5 format of Salome and code_aster, from version 2.3."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qopt_mpi.arrays import IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import hdf5
from qopt_mpi.mesh.readers.draft import Draft, by_tag
from qopt_mpi.mesh.readers.orders import MED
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


def read(path: Path, name: str | None = None) -> Draft:
    """Each element and node has a family, and each family lists the groups that it is in."""
    draft = Draft()
    with hdf5.open_file(path) as file:
        names = list(file.get("ENS_MAA", ()))
        if not names:
            raise InputError("the file holds no MED mesh")
        name = names[draft.choose(names, name)]
        mesh = file["ENS_MAA"][name]
        dim = int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = _families(mesh["FAS"] if "FAS" in mesh else file.get("FAS", {}).get(name))
        if "MAI" not in step:
            raise InputError("the mesh is structured or has no cells; export it as unstructured")
        # Arrays are stored column by column.
        draft.add_nodes(hdf5.array(step, "NOE/COO").reshape(dim, -1).T, 1)
        for kind, block in step["MAI"].items():
            if kind not in _KINDS:
                raise unknown_type({"POG": "polygon", "POE": "polyhedron"}.get(kind, kind))
            shape, width = _KINDS[kind]
            nodes = hdf5.array(block, "NOD").reshape(width, -1).T
            elements = draft.add_elements(shape, nodes, MED, 3 if kind == "SE4" else 2)
            check_count(int(block["NOD"].attrs.get("NBR", len(elements))), len(elements), "cells")
            for group, chosen in _groups(block, len(elements), families):
                draft.add_group(group, None, elements[chosen])
        for group, chosen in _groups(step["NOE"], draft.n_nodes, families):
            draft.add_node_set(group, None, chosen + 1)
    return draft


def _groups(
    block: Any, count: int, families: dict[int, list[str]]
) -> Iterator[tuple[str, IntArray]]:
    if "FAM" in block:
        tags = whole(hdf5.array(block, "FAM"))
        if len(tags) != count:
            raise damaged("the elements and their families differ in count")
        for family, chosen in by_tag(tags):
            yield from ((name, chosen) for name in families.get(family, []))


def _families(table: Any) -> dict[int, list[str]]:
    """The names of the groups of each family. Those of nodes are positive, the others not."""
    families = {}
    kinds = [table[kind] for kind in ("NOEUD", "ELEME") if table and kind in table]
    for family in (family for kind in kinds for family in kind.values()):
        if "GRO" in family:
            stored = hdf5.array(family, "GRO/NOM")
            text = (stored if stored.dtype.kind == "S" else stored.astype(np.uint8)).tobytes()
            names = (decode(text[k : k + _NAME_LENGTH]) for k in range(0, len(text), _NAME_LENGTH))
            families[int(family.attrs["NUM"])] = [name for name in names if name]
    return families
