"""The formats, and which of them a file is in: by how it begins, or else by its extension."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import (
    abaqus,
    cad,
    dolfin,
    exodus,
    freefem,
    gmsh,
    library,
    med,
    medit,
    mfem,
    nastran,
    netgen,
    stl,
    su2,
    triangle,
    unv,
    vtk,
    vtu,
    wkt,
    xdmf,
    xdmf_grids,
)
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import head


@dataclass(frozen=True)
class Format:
    """A mesh format.

    Attributes:
        companions: Lists the other files that `read` opens.
        sign: A pattern for the first bytes, which settles the format if it matches. If `weak`,
            it does so only among the formats of the file's extension.
        options: The arguments that `read` takes beside the path.
        add_face_tags: Adds the groups of a second file, if the format has one.
    """

    name: str
    extensions: str
    read: Callable[..., Draft]
    companions: Callable[[Path], list[Path]] | None = None
    sign: bytes | None = None
    weak: bool = False
    options: tuple[str, ...] = ()
    add_face_tags: Callable[[Draft, Path], None] | None = None


def _by_meshio(name: str, extensions: str, module: str, sign: bytes | None = None) -> Format:
    return Format(name, extensions, partial(library.read, module, name), sign=sign, weak=True)


_XML = rb"\s*(?:<[?!][^<]*)*<"
_COMMENTS = rb"(?:[ \t]*(?:#[^\n]*)?\n)*[ \t]*"

# The first with an extension gets the files that no sign claims.
FORMATS = (
    Format("Gmsh", ".msh .msh1 .msh2 .msh4 .gmsh", gmsh.read, sign=rb"\s*\$(MeshFormat|NOD)\s"),
    Format("Abaqus", ".inp", abaqus.read, abaqus.companions, options=("name",)),
    Format("Exodus", ".exo .e .ex2 .exii .g .gen", exodus.read),
    Format("FEniCS XML", ".xml", dolfin.read, dolfin.companions, _XML + rb"dolfin"),
    Format("FreeFEM", ".msh", freefem.read, sign=rb"\s*\d+[ \t]+\d+[ \t]+\d+\s*\n", weak=True),
    Format("MED", ".med .rmed .mmed", med.read, options=("name",)),
    Format("Medit", ".mesh", medit.read, sign=_COMMENTS + rb"MeshVersionFormatted"),
    Format("MFEM", ".mesh", mfem.read, sign=_COMMENTS + rb"MFEM "),
    Format("Nastran", ".bdf .nas .fem .dat .blk .bulk", nastran.read, nastran.companions),
    Format("Netgen", ".vol", netgen.read, sign=_COMMENTS + rb"mesh3d\s"),
    Format("STEP or BREP", ".step .stp .brep .brp", cad.read, options=("size", "scale")),
    Format("STL", ".stl", stl.read_flat),
    Format("SU2", ".su2", su2.read, options=("name",)),
    Format("Triangle or TetGen", ".node .ele", triangle.read, triangle.companions),
    Format("UNV", ".unv", unv.read),
    Format("VTK", ".vtk", vtk.read, sign=rb"\s*# vtk DataFile"),
    Format(
        "VTU", ".vtu .vtp .vti .vtr .vts .pvtu .pvtp", vtu.read, vtu.companions, _XML + b"VTKFile"
    ),
    Format("WKT", ".wkt", wkt.read),
    Format(
        "XDMF",
        ".xdmf .xmf",
        xdmf.read,
        xdmf_grids.companions,
        _XML + b"Xdmf",
        options=("name",),
        add_face_tags=xdmf.add_face_tags,
    ),
    _by_meshio("AVS UCD", ".avs .ucd .inp", "avsucd", _COMMENTS + rb"(\d+[ \t]+){4}\d+\s"),
    _by_meshio("binary Medit", ".meshb", "medit"),
    _by_meshio("CGNS", ".cgns", "cgns"),
    _by_meshio("FLAC3D", ".f3grid", "flac3d"),
    _by_meshio("Fluent", ".msh", "ansys", rb"\s*\(\d"),
    _by_meshio("HMF", ".hmf", "hmf"),
    _by_meshio("Kratos", ".mdpa", "mdpa"),
    _by_meshio("MOAB", ".h5m", "h5m"),
    _by_meshio("OBJ", ".obj", "obj"),
    _by_meshio("OFF", ".off", "off"),
    _by_meshio("PERMAS", ".post .dato", "permas"),
    _by_meshio("PLY", ".ply", "ply"),
    _by_meshio("Tecplot", ".tec .dat", "tecplot", _COMMENTS + rb'(?i:TITLE\s*=\s*"|VARIABLES\s*=)'),
    _by_meshio("UGRID", ".ugrid", "ugrid"),
)

_EXPORT = "Export it as Gmsh, Abaqus, Nastran, UNV or VTU"
_CAD = "Export it as STEP, or mesh it first"
# What is not read: its name, its extensions, a sign if others have those too, and what to do.
_UNREAD = (
    ("a script of Gmsh or Netgen", ".geo", None, "Mesh it first (gmsh -2, or gmsh -3)"),
    ("an IGES model", ".iges .igs", None, _CAD),
    ("a drawing", ".dxf .dwg .svg", None, _CAD),
    (
        "a CAD program's own model",
        ".fcstd .sldprt .x_t .x_b .sat .ipt .prt .catpart .f3d",
        None,
        _CAD,
    ),
    ("the input of Triangle or TetGen", ".poly .smesh", None, "Mesh it, and name the .node file"),
    ("an ANSYS archive", ".cdb .rst", None, _EXPORT),
    ("an ANSYS APDL script", ".inp .dat", rb"(?is)\s*(![^\n]*\n\s*)*/(batch|com|prep7)", _EXPORT),
    ("an Abaqus database", ".odb .cae", None, "Write the job's input file (.inp)"),
    ("a CalculiX result", ".frd", None, "Name the input file (.inp)"),
    ("a COMSOL mesh or model", ".mphtxt .mphbin .mph", None, "Export it as Nastran"),
    ("an Elmer mesh", ".header .nodes .elements", None, "Convert it with ElmerGrid 2 4"),
    ("an EnSight case", ".case .encas", None, "Save it as .vtu in ParaView"),
    ("a FEBio model", ".feb", None, _EXPORT),
    ("a Fluent case", ".cas", None, _EXPORT),
    ("a Gambit or Femap neutral file", ".neu", None, _EXPORT),
    ("a GiD mesh", ".msh", _COMMENTS + rb"(?i:MESH\s[^\n]*dimension)", _EXPORT),
    ("an LS-DYNA deck", ".k .key .dyn", None, _EXPORT),
    ("a Marc deck", ".dat", rb"(?is)\s*title\s.*\n(sizing|extended)", _EXPORT),
    ("a Nastran result", ".op2 .f06", None, "Name the bulk data (.bdf)"),
    ("a mesh in Netgen's neutral format", ".mesh", rb"\s*\d+\s*\n\s*[-\d]", "Save it as .vol"),
    ("an OpenFOAM case", ".foam .openfoam", None, "Convert it with foamToVTK"),
    ("a Radioss deck", ".rad", None, _EXPORT),
    ("a mesh in Salome's DAT format", ".dat", rb"\s*\d+ \d+\s*\n\s*\d+ ", "Export it as MED"),
    ("a binary Tecplot file", ".plt .szplt", None, "Save it as text"),
    ("a list of VTK files", ".vtm .pvd", None, "Name one of the files that it lists"),
    (
        "an HDF5 file of another program",
        ".h5 .hdf5 .hdf",
        None,
        "Name its .xdmf file, if it has one",
    ),
    ("a VTKHDF file of another program", ".vtkhdf", None, "Save it as .vtu in ParaView"),
)


def format_of(path: Path) -> Format:
    """The format of a file that exists."""
    start, extension = head(path), Path(path.name.lower().removesuffix(".gz")).suffix
    fitting = [each for each in FORMATS if extension in each.extensions.split()]
    for each in FORMATS:
        if each.sign and (each in fitting or not each.weak) and re.match(each.sign, start):
            return each
    for name, extensions, sign, advice in _UNREAD:
        if extension in extensions.split() and (sign is None or re.match(sign, start)):
            raise InputError(f"it is {name}, which cannot be read here. {advice}")
    if fitting:
        return fitting[0]
    own = [each for each in FORMATS if not isinstance(each.read, partial)]
    known = ", ".join(f"{each.name} ({each.extensions.split()[0]})" for each in own)
    raise InputError(
        f"the extension {extension!r} is of no known format. Formats: {known}, and those of meshio"
    )
