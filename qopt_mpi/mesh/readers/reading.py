"""Read a file in any format, and turn whatever goes wrong in that into one InputError."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers import stl, vtk, vtk_data, vtu
from qopt_mpi.mesh.readers.finish import finish
from qopt_mpi.mesh.readers.formats import format_of
from qopt_mpi.mesh.readers.raw import RawMesh
from qopt_mpi.mesh.readers.scan import damaged, head
from qopt_mpi.wording import shortened


def read_mesh(
    path: Path,
    face_tags_file: Path | None = None,
    name: str | None = None,
    *,
    scale: float = 1.0,
    merge: bool = False,
    size: float | None = None,
) -> RawMesh:
    """Read a mesh with its groups, as simplices.

    Args:
        face_tags_file: XDMF's second file.
        name: Chooses among several meshes in the file.
        scale: Multiplies the coordinates.
        merge: Whether to join nodes that coincide.
        size: The size of cells, in the scaled units, with which a CAD model is meshed.
    """
    with _reading("mesh", path):
        chosen = format_of(path)
        for key, misplaced, meant in (
            (
                "face_tags_file",
                face_tags_file is not None and not chosen.add_face_tags,
                "XDMF meshes",
            ),
            (
                "name",
                name is not None and "name" not in chosen.options,
                "Abaqus, MED, SU2 and XDMF",
            ),
            ("size", size is not None and "size" not in chosen.options, "STEP and BREP models"),
        ):
            if misplaced:
                raise InputError(
                    f"{key} is for {meant} only; remove it for this {chosen.name} file"
                )
        given = {"name": name, "size": size, "scale": scale}
        draft = chosen.read(path, **{key: given[key] for key in chosen.options})
    if face_tags_file is not None and chosen.add_face_tags is not None:
        with _reading("face tags", face_tags_file):
            chosen.add_face_tags(draft, face_tags_file)
    with _reading("mesh", path):
        return finish(draft, scale, merge)


def read_lines(path: Path) -> tuple[FloatArray, FloatArray | None]:
    """The ends (n, 2, 3) of the segments of a VTK file's lines, and their field `value` if any."""
    with _reading("lines", path):
        return vtk_data.segments((vtu if head(path).lstrip()[:1] == b"<" else vtk).parse(path))


def input_files(path: Path, face_tags_file: Path | None = None) -> list[Path]:
    """Every file that `read_mesh` opens. Faults are left for `read_mesh` to report."""
    files = []
    for given in [path] if face_tags_file is None else [path, face_tags_file]:
        files.append(given)
        with suppress(InputError), _reading("mesh", given):
            if companions := format_of(path).companions:
                files += companions(given)
    return list(dict.fromkeys(files))


def read_stl(path: Path) -> FloatArray:
    """The corners of the triangles of a text or binary STL file, shape (n, 3, 3)."""
    with _reading("surface", path):
        return stl.read(path)


@contextmanager
def _reading(what: str, path: Path) -> Iterator[None]:
    """Name the file in every failure. Libraries raise all kinds of exceptions on bad data."""
    prefix = f"Cannot read the {what} {path}"
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        cause = shortened(str(error).replace(f"the file {path} ", "the file "), width=2000)
        raise InputError(f"{prefix}: {cause}.") from None
    except PermissionError as error:
        raise InputError(f"{prefix}: no permission to read {error.filename}.") from None
    except MemoryError:
        raise InputError(f"{prefix}: it does not fit in the memory of one process.") from None
    except Exception as error:
        detail = shortened(" ".join(str(error).split()), width=160) or type(error).__name__
        cause = str(damaged(f"its content does not follow the format ({detail})"))
        raise InputError(f"{prefix}: {cause}.") from error
