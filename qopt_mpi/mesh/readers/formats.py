"""Choose a reader by extension, and turn whatever goes wrong in it into one InputError."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import (
    abaqus,
    exodus,
    gmsh,
    med,
    medit,
    nastran,
    netgen,
    stl,
    su2,
    triangle,
    vtk,
    vtu,
    xdmf,
)
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.raw import RawMesh
from qopt_mpi.mesh.readers.scan import damaged, require_file


@dataclass(frozen=True)
class Format:
    """A mesh format.

    Attributes:
        companions: Lists the other files that `read` opens.
        add_face_tags: Adds the groups of a second file, if the format has one.
    """

    name: str
    extensions: str
    read: Callable[[Path], Draft]
    companions: Callable[[Path], list[Path]] | None = None
    add_face_tags: Callable[[Draft, Path], None] | None = None


FORMATS = (
    Format("Gmsh", ".msh .msh1 .msh2 .msh4 .gmsh", gmsh.read),
    Format("Abaqus", ".inp", abaqus.read, abaqus.companions),
    Format("Exodus", ".exo .e .ex2 .exii .g .gen", exodus.read),
    Format("MED", ".med .rmed .mmed", med.read),
    Format("Medit", ".mesh .meshb", medit.read),
    Format("Nastran", ".bdf .nas .fem .dat .blk .bulk", nastran.read, nastran.companions),
    Format("Netgen", ".vol", netgen.read),
    Format("SU2", ".su2", su2.read),
    Format("Triangle or TetGen", ".node .ele", triangle.read, triangle.companions),
    Format("VTK", ".vtk", vtk.read),
    Format("VTU", ".vtu", vtu.read),
    Format("XDMF", ".xdmf .xmf", xdmf.read, xdmf.companions, xdmf.add_face_tags),
)


def read_mesh(
    path: Path,
    face_tags_file: Path | None = None,
    name: str | None = None,
    *,
    scale: float = 1.0,
    merge: bool = False,
    size: float | None = None,
) -> RawMesh:
    """Read a simplex mesh with its groups. `face_tags_file` is XDMF's second file."""
    if name is not None or merge or size is not None:
        raise InputError("mesh: name, merge and size do not apply to this file")
    with _reading("mesh", path):
        require_file(path)
        chosen = _format_of(path)
        if face_tags_file is not None and chosen.add_face_tags is None:
            raise InputError(
                f"face_tags_file is for XDMF meshes only; remove it for this {chosen.name} mesh"
            )
        draft = chosen.read(path)
    if face_tags_file is not None and chosen.add_face_tags is not None:
        with _reading("face tags", face_tags_file):
            chosen.add_face_tags(draft, face_tags_file)
    with _reading("mesh", path):
        mesh = draft.finish()
    return replace(mesh, points=scale * mesh.points)


def input_files(path: Path, face_tags_file: Path | None = None) -> list[Path]:
    """Every file that `read_mesh` opens. Faults are left for `read_mesh` to report."""
    files = []
    for given in [path] if face_tags_file is None else [path, face_tags_file]:
        files.append(given)
        with suppress(InputError), _reading("mesh", given):
            if companions := _format_of(path).companions:
                files += companions(given)
    return list(dict.fromkeys(files))


def read_stl(path: Path) -> FloatArray:
    """The corners of the triangles of a text or binary STL file, shape (n, 3, 3)."""
    with _reading("surface", path):
        return stl.read(path)


def _format_of(path: Path) -> Format:
    extension = Path(path.name.lower().removesuffix(".gz")).suffix
    for candidate in FORMATS:
        if extension in candidate.extensions.split():
            return candidate
    if extension in (".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".stl", ".obj", ".ply"):
        raise InputError(
            f"a {extension} file holds a geometry or a surface, not the mesh of a domain. "
            "Mesh it first, for example with Gmsh (-2 for an area, -3 for a volume)"
        )
    known = ", ".join(f"{each.name} ({each.extensions.split()[0]})" for each in FORMATS)
    raise InputError(f"the extension {extension!r} is of no known format. Formats: {known}")


@contextmanager
def _reading(what: str, path: Path) -> Iterator[None]:
    """Name the file in every failure. Libraries raise all kinds of exceptions on bad data."""
    prefix = f"Cannot read the {what} {path}"
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise InputError(f"{prefix}: {error}.".replace(f"the file {path} ", "the file ")) from None
    except PermissionError as error:
        raise InputError(f"{prefix}: no permission to read {error.filename}.") from None
    except MemoryError:
        raise InputError(f"{prefix}: it does not fit in the memory of one process.") from None
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        cause = damaged(f"its content does not follow the format ({detail})")
        raise InputError(f"{prefix}: {cause}.") from error
