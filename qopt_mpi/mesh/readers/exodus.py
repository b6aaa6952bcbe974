"""Exodus II, in netCDF-3 or netCDF-4."""

import io
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import hdf5
from qopt_mpi.mesh.readers.draft import Draft, Numbering
from qopt_mpi.mesh.readers.incidence import find_rows
from qopt_mpi.mesh.readers.orders import EXODUS
from qopt_mpi.mesh.readers.scan import check_count, damaged, decode, whole
from qopt_mpi.mesh.readers.shapes import (
    CORNERS,
    DIMENSION,
    SIDES,
    Shape,
    corner_lists,
    unknown_type,
)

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
_COUNTS = {"ss": "side_ss", "ns": "nod_ns", "els": "ele_els"}
_SIDES = SIDES | {
    Shape.TETRAHEDRON: corner_lists("013 123 032 021"),
    Shape.HEXAHEDRON: corner_lists("0154 1265 2376 0473 0321 4567"),
    Shape.PRISM: corner_lists("0143 1254 0352 021 345"),
    Shape.PYRAMID: corner_lists("014 124 234 304 0321"),
}


@dataclass(frozen=True)
class _Block:
    name: str | None
    number: int
    shape: Shape
    shell: bool
    elements: IntArray


@dataclass(frozen=True)
class _Variables(Container[str]):
    """The variables of either kind of netCDF file."""

    source: Any
    classic: bool
    dimensions: Mapping[str, int | None]

    def __contains__(self, name: object) -> bool:
        return name in self.source

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.source[name].data if self.classic else hdf5.array(self.source, name)

    def length(self, dimension: str) -> int | None:
        if self.classic:
            return self.dimensions.get(dimension)
        return len(self.source[dimension]) if dimension in self else None

    def sets(self, kind: str, *columns: str) -> Iterator[tuple[str | None, int, list[IntArray]]]:
        """The name, number and arrays of each set that is not empty."""
        for place, name, number in self.labels(kind):
            if f"{columns[0]}_{kind}{place}" in self or self.length(f"num_{_COUNTS[kind]}{place}"):
                yield name, number, [whole(self[f"{each}_{kind}{place}"]) for each in columns]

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
            yield _Variables(file.variables, True, file.dimensions)
    else:
        with hdf5.open_file(path) as file:
            yield _Variables(file, False, {})


def read(path: Path) -> Draft:
    """Element blocks, and sets of elements, sides and nodes become the groups."""
    draft = Draft()
    with _open(path) as file:
        axes = [file[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in file]
        if not axes and "coord" not in file:
            raise damaged("the file has no coordinates")
        points = np.column_stack(axes) if axes else file["coord"].T
        draft.add_nodes(points, 1)
        blocks = []
        for place, name, number in list(file.labels("eb")) or [(1, None, 1)]:
            if f"facconn{place}" in file:
                raise unknown_type("NFACED (polyhedra)")
            if f"connect{place}" in file:  # an empty block has none
                nodes, kind = file[f"connect{place}"], file.element_type(f"connect{place}")
                shell = _SHELLS.get(nodes.shape[-1], Shape.QUADRILATERAL)
                shape = shell if kind.startswith("SHE") else _SHAPES.get(kind[:3])
                if shape is None or nodes.ndim != 2:
                    raise unknown_type(kind)
                elements = draft.add_elements(shape, nodes, EXODUS)
                blocks.append(_Block(name, number, shape, "SHE" in kind, elements))
        for dimension, found in (("num_elem", draft.n_elements), ("num_nodes", draft.n_nodes)):
            check_count(file.length(dimension) or found, found, dimension)
        numbering = Numbering(np.arange(1, draft.n_elements + 1), "element")
        dim, side_sets = draft.dimension(), list(file.sets("ss", "elem", "side"))
        # Each kind of group has its own numbers, so two without names may have the same.
        taken = {number for name, number, _ in side_sets if not name}
        for block in blocks:
            clash = DIMENSION[block.shape] < dim and block.number in taken
            name = block.name or (f"block {block.number}" if clash else None)
            draft.add_group(name, None if clash else block.number, block.elements)
        taken |= {block.number for block in blocks if not block.name}
        for name, number, (members,) in file.sets("els", "elem"):
            clash = number in taken and not name
            name = f"element set {number}" if clash else name
            draft.add_group(name, None if clash else number, numbering.find(members))
        for name, number, (members,) in file.sets("ns", "node"):
            draft.add_node_set(name, number, members)
        if side_sets:
            groups = np.repeat(
                [draft.group(name, number) for name, number, _ in side_sets],
                [len(members) for *_, (members, _) in side_sets],
            )
            members, sides = np.concatenate([np.stack(pair) for *_, pair in side_sets], axis=1)
            _add_sides(draft, blocks, groups, numbering.find(members), sides, points.shape[1] == 3)
    return draft


def _add_sides(
    draft: Draft,
    blocks: list[_Block],
    groups: IntArray,
    elements: IntArray,
    sides: IntArray,
    in_space: bool,
) -> None:
    """A shell has its top and bottom as sides 1 and 2, and its edges from 3 on."""
    block = np.searchsorted(np.cumsum([len(each.elements) for each in blocks]), elements, "right")
    shapes = np.array([each.shape for each in blocks])[block]
    shell = np.array([each.shell for each in blocks])[block]
    for shape in (Shape.TRIANGLE, Shape.QUADRILATERAL):
        plain = (shapes == shape) & ~shell
        if plain.any():
            beyond = sides[plain].max() > CORNERS[shape]
            # By the manual a TRI in space is a shell too, but some count its edges from 1.
            shell[plain] = beyond or (
                in_space
                and shape == Shape.TRIANGLE
                and not _are_edges(draft, groups[plain], elements[plain], sides[plain])
            )
    entire = (shell | (shapes == Shape.LINE) & (draft.dimension() > 1)) & np.isin(sides, (1, 2))
    members = elements.copy()
    sides = np.where(shell & (sides > 2), sides - 2, sides)
    members[~entire] = draft.add_sides(elements[~entire], sides[~entire], _SIDES)
    draft.members.append((groups, members))


def _are_edges(draft: Draft, groups: IntArray, elements: IntArray, sides: IntArray) -> bool:
    """Whether the sides 1 to 3 of triangles in space are meant as their three edges."""
    if draft.dimension() == 3 or sides.min() == 3:
        return False
    low = np.isin(groups, groups[sides < 3])
    if len(np.unique(4 * groups[low] + sides[low])) > len(np.unique(groups[low])):
        return True  # one set has several kinds of side
    edges, wanted = [], []
    for layout, indices, nodes in draft.blocks():
        if DIMENSION[layout.shape] == 2:
            ends = nodes[:, np.array(SIDES[layout.shape])]
            chosen = low & np.isin(elements, indices)
            edges.append(ends.reshape(-1, 2))
            wanted.append(ends[np.searchsorted(indices, elements[chosen]), sides[chosen] - 1])
    table = np.concatenate(edges)
    uses = np.bincount(find_rows(table, table))
    if (uses[find_rows(table, np.concatenate(wanted))] == 1).all():
        return True
    draft.notes.append(
        "Side sets with the side 1 or 2 of triangles in space were read as their top or bottom, "
        "and so as groups of cells. If edges are meant, save the mesh with two coordinates."
    )
    return False
