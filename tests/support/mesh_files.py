"""Small meshes with known groups, and a writer for each format, for the readers' tests."""

import itertools
import math
import struct
from collections import Counter
from dataclasses import dataclass, replace

import h5py
import numpy as np
from scipy.io import netcdf_file


@dataclass
class Sample:
    """A mesh with one tag for each cell and each listed face. Tags ascend."""

    points: np.ndarray
    cells: np.ndarray
    cell_tags: np.ndarray
    faces: np.ndarray
    face_tags: np.ndarray

    @property
    def dim(self):
        return self.points.shape[1]

    @property
    def xyz(self):
        return np.pad(self.points, ((0, 0), (0, 3 - self.dim)))

    def blocks(self):
        """(dimension, tag, elements) of each group, faces first."""
        for dim, elements, tags in (
            (self.dim - 1, self.faces, self.face_tags),
            (self.dim, self.cells, self.cell_tags),
        ):
            for tag in np.unique(tags).tolist():
                yield dim, tag, elements[tags == tag]

    def sides(self, faces, table):
        """(cell, side), both from 1, of each face; `table` lists the corners of the sides."""
        known = {
            frozenset(cell[list(corners)]): (number, side)
            for number, cell in enumerate(self.cells, 1)
            for side, corners in enumerate(table, 1)
        }
        return np.array([known[frozenset(face)] for face in faces])


def sample(dim, seed=0):
    """A jittered box of 2^dim cubes, with shuffled numbers and orientations."""
    rng = np.random.default_rng(seed)
    grid = np.array(list(itertools.product(range(3), repeat=dim)))
    steps = 3 ** np.arange(dim)[::-1]
    corners = np.flatnonzero((grid < 2).all(axis=1))
    cells = [
        np.cumsum([corner, *path]) for corner in corners for path in itertools.permutations(steps)
    ]
    order = rng.permutation(len(grid))
    points = (grid + rng.uniform(-0.2, 0.2, grid.shape))[order] * 10.0 ** rng.integers(-6, 4)
    cells = rng.permuted(np.argsort(order)[rng.permutation(cells)], axis=1)
    faces = sorted({tuple(sorted(f)) for c in cells for f in itertools.combinations(c, dim)})
    faces = rng.permutation(faces)[:7]
    cell_tags, face_tags = rng.integers(1, 4, len(cells)), rng.integers(4, 7, len(faces))
    return Sample(points, cells, np.sort(cell_tags), faces, np.sort(face_tags))


def lines(*columns, sep=" "):
    """Join arrays, or numbers that fill a column, side by side."""
    count = max(np.shape(column)[0] for column in columns if np.ndim(column))
    parts = [
        np.reshape(column, (count, -1)).tolist() if np.ndim(column) else [[column]] * count
        for column in columns
    ]
    return "".join(
        sep.join(map(str, itertools.chain(*row))) + "\n" for row in zip(*parts, strict=True)
    )


def ids(items, first=1):
    return first + np.arange(len(items))


GMSH_TYPE = {0: 15, 1: 1, 2: 2, 3: 4}


def gmsh_1(path, m):
    rows = "".join(lines(1, GMSH_TYPE[d], t, 9, d + 1, e + 1) for d, t, e in m.blocks())
    path.write_text(
        f"$NOD\n{len(m.points)}\n{lines(ids(m.points), m.xyz)}$ENDNOD\n"
        f"$ELM\n{len(m.cells) + len(m.faces)}\n{rows}$ENDELM\n"
    )


def gmsh_2(path, m):
    """Partitioned, with gaps in the node numbers."""
    rows = "".join(lines(1, GMSH_TYPE[d], 4, t, 9, 1, 2, 7 * e + 7) for d, t, e in m.blocks())
    path.write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        f"$Nodes\n{len(m.points)}\n{lines(7 * ids(m.points), m.xyz)}$EndNodes\n"
        f"$Elements\n{len(m.cells) + len(m.faces)}\n{rows}$EndElements\n"
    )


def gmsh_2_binary(path, m, order="<"):
    """Odd tags get one header for all their elements, even tags one for each."""
    words = []
    for dim, tag, elements in m.blocks():
        for run in [elements] if tag % 2 else elements[:, None]:
            words += [GMSH_TYPE[dim], len(run), 2]
            words += [word for nodes in run for word in (1, tag, 9, *nodes + 1)]
    path.write_bytes(
        b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n" % struct.pack(order + "i", 1)
        + b"$Nodes\n%d\n" % len(m.points)
        + b"".join(struct.pack(order + "i3d", k, *x) for k, x in enumerate(m.xyz, 1))
        + b"\n$EndNodes\n$Elements\n%d\n" % (len(m.cells) + len(m.faces))
        + np.array(words, order + "i4").tobytes()
        + b"\n$EndElements\n"
    )


def gmsh_4(path, m, version="4.1", binary=False):
    """With parametric coordinates."""

    def put(kinds, *values):
        text = " ".join(map(str, np.array(values, object).tolist())) + "\n"
        return struct.pack("<" + kinds, *values) if binary else text.encode()

    def counts(n_blocks, count):
        return put("4Q", n_blocks, count, 1, count) if new else put("2Q", n_blocks, count)

    new, blocks, n = version == "4.1", list(m.blocks()), len(m.points)
    entities = put("4Q", *(sum(d == dim for d, _, _ in blocks) for dim in range(4)))
    elements = counts(len(blocks), len(m.cells) + len(m.faces))
    for dim, tag, members in blocks:
        box = 3 if new and dim == 0 else 6
        entities += put(f"i{box}dQi", 10 + tag, *[0] * box, 1, tag) + (put("Q", 0) if dim else b"")
        where = (dim, 10 + tag) if new else (10 + tag, dim)
        elements += put("3iQ", *where, GMSH_TYPE[dim], len(members))
        elements += b"".join(put(f"{dim + 2}{'iQ'[new]}", 1, *e) for e in (members + 1).tolist())
    nodes = counts(1, n) + put("3iQ", 1, 1, 1, n) + (put(f"{n}Q", *range(1, n + 1)) if new else b"")
    for k, x in enumerate(m.xyz.tolist(), 1):
        nodes += put("4d", *x, 0.5) if new else put("i4d", k, *x, 0.5)
    header = f"{version} {binary:d} 8\n".encode() + (b"\1\0\0\0" if binary else b"")
    sections = {
        b"MeshFormat": header,
        b"Entities": entities,
        b"Nodes": nodes,
        b"Elements": elements,
    }
    path.write_bytes(b"".join(b"$%b\n%b\n$End%b\n" % (k, v, k) for k, v in sections.items()))


def abaqus(path, m):
    table = [(0, 1), (1, 2), (2, 0)] if m.dim == 2 else [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]
    text = f"*Part, name=P\n*Node\n{lines(ids(m.points), m.points, sep=', ')}"
    text += f"*Element, type={'CPS3' if m.dim == 2 else 'C3D4'}\n"
    text += lines(ids(m.cells), m.cells + 1, sep=", ")
    for dim, tag, members in m.blocks():
        if dim == m.dim:
            text += f"*Elset, elset={tag}\n{lines(ids(m.cells)[m.cell_tags == tag])}"
        else:
            text += f"*Surface, name={tag}\n{lines(m.sides(members, table), sep=', S')}"
    path.write_text(text + "*End Part\n")


def exodus(path, m, hdf=False, shell=False):
    table = [(0, 1), (1, 2), (2, 0)] if m.dim == 2 else [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]
    arrays = dict(
        zip(("coordx", "coordy", "coordz"), (m.xyz if shell else m.points).T, strict=False)
    )
    numbers = {"eb": [], "ss": []}
    for dim, tag, members in m.blocks():
        tags = numbers["eb" if dim == m.dim else "ss"]
        tags.append(tag)
        if dim == m.dim:
            arrays[f"connect{len(tags)}"] = members + 1
        else:
            cells, sides = m.sides(members, table).T
            arrays[f"elem_ss{len(tags)}"] = cells
            arrays[f"side_ss{len(tags)}"] = sides + (2 if shell and m.dim == 2 else 0)
    arrays |= {f"{kind}_prop1": np.array(tags) for kind, tags in numbers.items()}
    exodus_file(path, arrays, "TRI3" if m.dim == 2 else "TETRA", hdf)


def exodus_file(path, arrays, kind, hdf=False):
    with h5py.File(path, "w") if hdf else netcdf_file(path, "w") as file:
        for name, values in arrays.items():
            if hdf:
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_(kind)
                continue
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, "d" if "coord" in name else "i", axes)
            variable[:], variable.elem_type = values, kind


def med(path, m):
    """Every family is also in the group "every tag"."""
    with h5py.File(path, "w") as file:
        mesh = file.create_group("ENS_MAA/box")
        mesh.attrs.update(DIM=m.dim, ESP=m.dim)
        mesh["step/NOE/COO"] = m.points.T.ravel()
        for nodes, tags in ((m.cells, m.cell_tags), (m.faces, m.face_tags)):
            kind = {2: "SE2", 3: "TR3", 4: "TE4"}[nodes.shape[1]]
            mesh[f"step/MAI/{kind}/NOD"], mesh[f"step/MAI/{kind}/FAM"] = nodes.T.ravel() + 1, -tags
        for _, tag, _ in m.blocks():
            family = file.create_group(f"FAS/box/ELEME/F{tag}")
            family.attrs["NUM"] = -tag
            names = f"{tag:<80}{'every tag':<80}".encode()
            family["GRO/NOM"] = np.frombuffer(names, np.int8).reshape(2, 80)


def medit(path, m):
    faces, cells = ("Edges", "Triangles", "Tetrahedra")[m.dim - 2 : m.dim]
    path.write_text(
        f"MeshVersionFormatted 1\n Dimension\n {m.dim}\n# a comment\n"
        f"Vertices {len(m.points)}\n{lines(m.points, 0)}Corners\n1\n1\n"
        f"{cells}\n{len(m.cells)}\n{lines(m.cells + 1, m.cell_tags)}"
        f"{faces}\n{len(m.faces)}\n{lines(m.faces + 1, m.face_tags)}End\n"
    )


def nastran(path, m):
    text = "SOL 101\nCEND\nBEGIN BULK\n" + lines("GRID", ids(m.points), "", m.xyz, sep=",")
    first = 1
    for dim, tag, members in m.blocks():
        card = ("CROD", "CTRIA3", "CTETRA")[dim - 1]
        text += lines(card, ids(members, first), tag, members + 1, sep=",")
        first += len(members)
    path.write_text(text + "ENDDATA\n")


def netgen(path, m):
    sections = {1: ("edgesegmentsgi2", []), 2: ("surfaceelements", []), 3: ("volumeelements", [])}
    for dim, tag, members in m.blocks():
        before = {1: (tag, 0), 2: (9, tag, 0, 0, 3), 3: (tag, 4)}[dim]
        sections[dim][1].append(lines(*before, members + 1, *[0] * (8 if dim == 1 else 0)))
    text = f"mesh3d\ndimension\n{m.dim}\n"
    for word, parts in sections.values():
        text += f"\n# a comment\n{word}\n{''.join(parts).count(chr(10))}\n{''.join(parts)}"
    path.write_text(f"{text}points\n{len(m.points)}\n{lines(m.xyz)}endmesh\ncsgsurfaces 0\n")


VTK_TYPE = {1: 3, 2: 5, 3: 10}


def su2(path, m):
    markers = [
        f"MARKER_TAG= {tag}\nMARKER_ELEMS= {len(members)}\n{lines(VTK_TYPE[dim], members)}"
        for dim, tag, members in m.blocks()
        if dim < m.dim
    ]
    cells = lines(VTK_TYPE[m.dim], m.cells, ids(m.cells, 0), sep="\t")
    path.write_text(
        f"% a comment\nNDIME= {m.dim}\nNELEM= {len(m.cells)}\n{cells}"
        f"NPOIN= {len(m.points)}\n{lines(m.points, ids(m.points, 0))}"
        f"NMARK= {len(markers)}\n{''.join(markers)}"
    )


def triangle(path, m, first=1):
    path.write_text(
        f"{len(m.points)} {m.dim} 0 1\n{lines(ids(m.points, first), m.points, 1)}# end\n"
    )
    cells = lines(ids(m.cells, first), m.cells + first, 1.0 * m.cell_tags)
    path.with_suffix(".ele").write_text(f"{len(m.cells)} {m.dim + 1} 1\n{cells}")
    faces = f"{len(m.faces)} 1\n{lines(ids(m.faces, first), m.faces + first, m.face_tags)}"
    if m.dim == 3:
        path.with_suffix(".face").write_text(faces)
    elif first:
        path.with_suffix(".poly").write_text(f"0 2 0 1\n{faces}0\n")
    else:
        path.with_suffix(".edge").write_text(faces)


def vtk(path, m, binary=False):
    def put(header, values, kind):
        values = np.asarray(values)
        body = values.astype(kind).tobytes() if binary else lines(values).encode()
        return f"\n{header}\n".encode() + body

    elements = [*m.faces.tolist(), *m.cells.tolist()]
    flat, n = [word for nodes in elements for word in (len(nodes), *nodes)], len(elements)
    path.write_bytes(
        b"# vtk DataFile Version 2.0\n\n%b\n" % (b"BINARY" if binary else b"ASCII")
        + b"DATASET UNSTRUCTURED_GRID"
        + put(f"POINTS {len(m.points)} double", m.xyz, ">f8")
        + put(f"CELLS {n} {len(flat)}", flat, ">i4")
        + put(f"CELL_TYPES {n}", [VTK_TYPE[len(nodes) - 1] for nodes in elements], ">i4")
        + put(f"CELL_DATA {n}\nNORMALS up float", np.ones((n, 3)), ">f4")
        + put("SCALARS mat_id int\nLOOKUP_TABLE default", [*m.face_tags, *m.cell_tags], ">i4")
    )


def xdmf_item(values):
    shape = " ".join(map(str, values.shape))
    return f'<DataItem Dimensions="{shape}">{lines(values)}</DataItem>'


def xdmf_grid(elements, tags=None, points=None):
    kind = ("PolyLine", "Triangle", "Tetrahedron")[elements.shape[1] - 2]
    text = f'<Grid><Topology TopologyType="{kind}">{xdmf_item(elements)}</Topology>'
    if points is None:
        text += '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
    else:
        axes = "XYZ"[: points.shape[1]]
        text += f'<Geometry GeometryType="{axes}">{xdmf_item(points)}</Geometry>'
    if tags is not None:
        text += f'<Attribute Name="f" Center="Cell">{xdmf_item(tags[:, None])}</Attribute>'
    return text + "</Grid>"


def xdmf_file(path, *grids):
    path.write_text(
        '<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n'
        f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'
    )
    return path


def xdmf(path, m):
    """As DOLFINx writes it: the tags are grids of their own, in another order."""
    xdmf_file(
        path,
        xdmf_grid(m.cells, points=m.points),
        xdmf_grid(m.cells[::-1, ::-1], m.cell_tags[::-1]),
        xdmf_grid(m.faces, m.face_tags),
    )


def unv(path, m):
    """Faces are thin shells, or beams with their line of orientation."""
    nodes = "".join(f"{k} 1 1 11\n{lines([x])}".replace("e", "D") for k, x in enumerate(m.xyz, 1))
    elements = groups = ""
    for dim, tag, members in m.blocks():
        labels = ids(members, 100 * tag)
        for label, row in zip(labels, members + 1, strict=True):
            elements += f"{label} {(21, 91, 111)[dim - 1]} 2 1 7 {dim + 1}\n"
            elements += "0 1 1\n" * (dim == 1) + lines([row])
        groups += f"{tag} 0 0 0 0 0 0 {len(members)}\n{tag}\n"
        for pair in np.split(labels, range(2, len(labels), 2)):
            groups += "".join(f" 8 {label} 0 0" for label in pair) + "\n"
    datasets = {164: "1 SI\n", 2411: nodes, 2412: elements, 2467: groups}
    path.write_text("".join(f"    -1\n{k:6}\n{body}    -1\n" for k, body in datasets.items()))


def freefem(path, m):
    path.write_text(
        f"{len(m.points)} {len(m.cells)} {len(m.faces)}\n{lines(m.points, 0)}"
        + lines(m.cells + 1, m.cell_tags)
        + lines(m.faces + 1, m.face_tags)
    )


def mfem(path, m):
    kinds = {1: 1, 2: 2, 3: 4}
    path.write_text(
        f"MFEM mesh v1.0\n\n# a comment\ndimension\n{m.dim}\n\n"
        f"elements\n{len(m.cells)}\n{lines(m.cell_tags, kinds[m.dim], m.cells)}\n"
        f"boundary\n{len(m.faces)}\n{lines(m.face_tags, kinds[m.dim - 1], m.faces)}\n"
        f"vertices\n{len(m.points)}\n{m.dim}\n{lines(m.points)}"
    )


def dolfin(path, m):
    """A facet is named by a cell, and the place of the opposite vertex among its sorted ones."""

    def entries(tag, names, *columns):
        rows = np.column_stack([np.array(column, object) for column in columns]).tolist()
        pairs = (zip(names, row, strict=False) for row in rows)
        return "".join(f"<{tag}" + "".join(f' {k}="{v}"' for k, v in row) + "/>\n" for row in pairs)

    def markers(dim, *columns):
        values = entries("value", ["cell_index", "local_entity", "value"], *columns)
        options = f'type="uint" dim="{dim}" size="{len(columns[0])}"'
        return f"<mesh_value_collection {options}>\n{values}</mesh_value_collection>\n"

    kind, corners = ("triangle", "tetrahedron")[m.dim - 2], range(m.dim + 1)
    table = [[k for k in corners if k != opposite] for opposite in corners]
    cells, facets = replace(m, cells=np.sort(m.cells)).sides(m.faces, table).T - 1
    path.write_text(
        f'<?xml version="1.0"?>\n<dolfin>\n<mesh celltype="{kind}" dim="{m.dim}">\n'
        f'<vertices size="{len(m.points)}">\n'
        + entries("vertex", ["index", *"xyz"], ids(m.points, 0), m.points)
        + f'</vertices>\n<cells size="{len(m.cells)}">\n'
        + entries(kind, ["index", "v0", "v1", "v2", "v3"], ids(m.cells, 0), m.cells)
        + "</cells>\n<domains>\n"
        + markers(m.dim, ids(m.cells, 0), 0 * m.cell_tags, m.cell_tags)
        + markers(m.dim - 1, cells, facets, m.face_tags)
        + "</domains>\n</mesh>\n</dolfin>\n"
    )


def vtu(path, m, **options):
    import meshio

    kinds = ("line", "triangle", "tetra")[m.dim - 2 : m.dim]
    cells = list(zip(kinds, (m.faces, m.cells), strict=True))
    mesh = meshio.Mesh(m.xyz, cells, cell_data={"region": [m.face_tags, m.cell_tags]})
    meshio.vtu.write(path, mesh, **options)


WRITERS = {
    "1.msh": gmsh_1,
    "2.msh": gmsh_2,
    "2 binary.msh": gmsh_2_binary,
    "2 big-endian.msh": lambda path, m: gmsh_2_binary(path, m, ">"),
    "4.0.msh": lambda path, m: gmsh_4(path, m, "4"),
    "4.0 binary.msh": lambda path, m: gmsh_4(path, m, "4", binary=True),
    "4.1.msh": gmsh_4,
    "4.1 binary.msh": lambda path, m: gmsh_4(path, m, binary=True),
    "part.inp": abaqus,
    "classic.exo": exodus,
    "shell.gen": lambda path, m: exodus(path, m, shell=True),
    "hdf.e": lambda path, m: exodus(path, m, hdf=True),
    "hdf.med": med,
    "text.mesh": medit,
    "free.bdf": nastran,
    "text.vol": netgen,
    "text.su2": su2,
    "from 1.node": triangle,
    "from 0.node": lambda path, m: triangle(path, m, first=0),
    "text.vtk": vtk,
    "binary.vtk": lambda path, m: vtk(path, m, binary=True),
    "tags.xdmf": xdmf,
    "groups.unv": unv,
    "freefem.msh": freefem,
    "mfem.mesh": mfem,
    "fenics.xml": dolfin,
    "zlib.vtu": vtu,
    "plain.vtu": lambda path, m: vtu(path, m, compression=None),
}


def regions(mesh):
    """Tag: cells."""
    return {g.name or str(g.number): g.members.tolist() for g in mesh.cell_groups}


def boundaries(mesh):
    """Tag: faces, with both sorted."""
    return {g.name or str(g.number): sorted(np.sort(g.members).tolist()) for g in mesh.face_groups}


def sizes(groups):
    """Tag: number of members."""
    return {g.name or str(g.number): len(g.members) for g in groups}


def volumes(mesh):
    """With the sign of their orientation."""
    corners = mesh.points[mesh.cells]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(mesh.points.shape[1])


def measure(mesh):
    return np.abs(volumes(mesh)).sum()


def outer_faces(mesh):
    """The sorted faces that one cell has, after checking that none has three."""
    dim = mesh.points.shape[1]
    uses = Counter(f for c in np.sort(mesh.cells).tolist() for f in itertools.combinations(c, dim))
    assert max(uses.values()) <= 2
    return sorted(list(face) for face, count in uses.items() if count == 1)


def assert_same(mesh, m, cell_tags=True):
    """The mesh is the sample, to the last bit."""
    np.testing.assert_array_equal(mesh.points, m.points)
    np.testing.assert_array_equal(mesh.cells, m.cells)
    cells, faces = regions(mesh), boundaries(mesh)
    if "every tag" in cells:
        assert len(cells.pop("every tag")) == len(m.cells)
        assert len(faces.pop("every tag")) == len(m.faces)
    expected = {str(t): np.flatnonzero(m.cell_tags == t).tolist() for t in m.cell_tags}
    assert cells == (expected if cell_tags else {})
    assert faces == {
        str(t): sorted(np.sort(m.faces[m.face_tags == t]).tolist()) for t in m.face_tags
    }
