"""Exodus II, in netCDF-3 or netCDF-4."""

import io
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import hdf5
from qopt_mpi.mesh.readers.draft import Draft, Numbering
from qopt_mpi.mesh.readers.scan import check_count, damaged, decode, whole
from qopt_mpi.mesh.readers.shapes import Shape, unknown_type

_SHAPES = {  # by the first three letters
    **dict.fromkeys(("SPH", "CIR", "POI"), Shape.POINT),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), Shape.LINE),
    "TRI": Shape.TRIANGLE,
    "TET": Shape.TETRAHEDRON,
    "QUA": Shape.QUADRILATERAL,
    "NSI": Shape.POLYGON,
    "HEX": Shape.HEXAHEDRON,
    "WED": Shape.PRISM,
    "PYR": Shape.PYRAMID,
}
_SHELLS = {2: Shape.LINE, 3: Shape.TRIANGLE, 6: Shape.TRIANGLE}  # by nodes; else quadrilaterals


@dataclass(frozen=True)
class _Variables(Container[str]):
    """The variables of either kind of netCDF file."""

    source: Any
    classic: bool

    def __contains__(self, name: object) -> bool:
        return name in self.source

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.source[name].data if self.classic else hdf5.array(self.source, name)

    def element_type(self, name: str) -> str:
        variable = self.source[name]
        text = variable.elem_type if self.classic else variable.attrs["elem_type"]
        return (text if isinstance(text, str) else decode(bytes(text))).upper()

    def labels(self, kind: str) -> Iterator[tuple[int, str | None, int]]:
        """The position from 1, name and number of each block or set."""
        if f"{kind}_prop1" not in self:
            return
        names: list[str] = []
        if f"{kind}_names" in self:
            names += [decode(row.tobytes()) for row in self[f"{kind}_names"]]
        for place, number in enumerate(whole(self[f"{kind}_prop1"]).tolist()):
            yield place + 1, names[place] if place < len(names) else None, number


@contextmanager
def _open(path: Path) -> Iterator[_Variables]:
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\5":
        raise InputError("netCDF-5 is not supported; convert the file with `nccopy -k nc4`")
    if magic.startswith(b"CDF"):
        from scipy.io import netcdf_file

        # From memory, a false length in the header cannot make it allocate.
        with netcdf_file(io.BytesIO(path.read_bytes()), mmap=False) as file:
            yield _Variables(file.variables, classic=True)
    else:
        with hdf5.open_file(path) as file:
            yield _Variables(file, classic=False)


def read(path: Path) -> Draft:
    """Element blocks, element sets and side sets become the groups."""
    draft = Draft()
    with _open(path) as file:
        axes = [file[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in file]
        if not axes and "coord" not in file:
            raise damaged("the file has no coordinates")
        points = np.column_stack(axes) if axes else file["coord"].T
        draft.add_nodes(points, 1)
        blocks = list(file.labels("eb")) or [(1, None, 1)]
        for place, name, number in blocks:
            if f"facconn{place}" in file:
                raise unknown_type("NFACED (polyhedra)")
            if f"connect{place}" in file:  # an empty block has none
                nodes, kind = file[f"connect{place}"], file.element_type(f"connect{place}")
                shell = _SHELLS.get(nodes.shape[-1], Shape.QUADRILATERAL)
                shape = shell if kind.startswith("SHE") else _SHAPES.get(kind[:3])
                if shape is None or nodes.ndim != 2:
                    raise unknown_type(kind)
                draft.add_group(name, number, draft.add_elements(shape, nodes))
        elements = Numbering(np.arange(1, draft.n_elements + 1), "element")
        for place, name, number in file.labels("els"):
            if f"elem_els{place}" in file:
                draft.add_group(name, number, elements.find(whole(file[f"elem_els{place}"])))
        _add_side_sets(draft, file, elements, in_space=points.shape[1] == 3)
    return draft


def _add_side_sets(draft: Draft, file: _Variables, elements: Numbering, in_space: bool) -> None:
    sets = [
        (name, number, whole(file[f"elem_ss{place}"]), whole(file[f"side_ss{place}"]))
        for place, name, number in file.labels("ss")
        if f"elem_ss{place}" in file
    ]
    dim = draft.dimension()
    # A triangle in space has its front and back as sides 1 and 2, and its edges as 3 to 5.
    # Some writers count the edges from 1 all the same.
    seen = np.concatenate([np.array([3]), *(sides for *_, sides in sets)])
    shell = dim == 2 and in_space and (seen.max() > 3 or seen.min() == 3)
    for name, number, members, sides in sets:
        check_count(len(members), len(sides), "sides")
        if (sides < 1).any():
            raise damaged("a side set has a side number below 1")
        if shell:
            members, sides = members[sides > 2], sides[sides > 2] - 2
        elif dim == 3:  # the sides are the corners 124, 234, 134, 123
            sides = np.where(sides <= 4, sides % 4 + 1, sides)
        draft.add_sides(name, number, elements.find(members), sides)
