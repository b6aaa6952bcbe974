"""Checking, before any long work, that results can be written and destroy no other file."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from qopt_mpi.case import Case
from qopt_mpi.errors import InputError
from qopt_mpi.files.atomic import check_writable, is_stream
from qopt_mpi.mesh.readers import FORMATS, input_files
from qopt_mpi.mesh.store.archive import GROUP, SIGNATURE
from qopt_mpi.parallel import on_root

_RESULT, _MESH, _FOREIGN = "a result", "a converted mesh", "another program's HDF5 file"
_LOST = "and would be lost; choose another name, or remove it"
_HDF5 = (".h5", ".hdf5", ".hdf", ".vtkhdf")
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# What each option writes, and the usual endings of that.
_WRITES = {
    "output.file": (_RESULT, _HDF5),
    "mesh -o": (_MESH, _HDF5),
    "output.csv": ("a table", (".csv",)),
    "report -o": ("a page", (".html", ".htm")),
    "--json": ("a report", (".json",)),
    "--plot": ("a picture", _PICTURES),
    "plot -o": ("a picture", _PICTURES),
}
_NAMES = {
    **{suffix: f"a mesh ({form.name})" for form in FORMATS for suffix in form.extensions.split()},
    **dict.fromkeys((".toml", ".geo", ".stl", ".py"), "an input"),
    **{suffix: kind for kind, suffixes in _WRITES.values() for suffix in suffixes},
    **dict.fromkeys(_HDF5, "an HDF5 file"),
}
# How files begin, in lower case.
_BEGINNINGS = {
    **dict.fromkeys((b"\x89png", b"\xff\xd8\xff", b"<svg"), "a picture"),
    b"<!doctype html": "a page",
    **dict.fromkeys((b"\x1f\x8b", b"pk\x03\x04"), "a compressed file"),
    **dict.fromkeys((b"$meshformat", b"# vtk", b"cdf\x01", b"cdf\x02", b"*heading"), "a mesh"),
    **dict.fromkeys((b"<?xml", b"<vtkfile", b"<xdmf"), "an XML file"),
}


def mesh_inputs(path: Path | None, face_tags_file: Path | None) -> list[Path]:
    """The files that reading a mesh touches. Rank-local."""
    if path is None:
        return []
    with suppress(InputError):  # Reading will name the fault.
        return input_files(path, face_tags_file)
    return [path]


def case_inputs(case: Case) -> list[Path]:
    """The files that a case reads. Rank-local."""
    files = [case.source, *(load.file for load in case.loads)]
    return [*filter(None, files), *mesh_inputs(case.mesh.file, case.mesh.face_tags_file)]


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """Refuse outputs, keyed by their option, that are unwritable or cost a file. Rank-local."""
    taken = [(path, "an input") for path in inputs]
    for key, path in outputs.items():
        if path is None:
            continue
        for other, role in taken:
            if _same(path, other):
                raise InputError(f"{key}: {path} is also {role}, and would be lost; choose another")
        check_writable(path, key)
        if not is_stream(path):
            _check_kind(key, path)
        taken.append((path, f"the target of {key}"))


def check_case_outputs(comm: MPI.Comm, case: Case, others: Mapping[str, Path | None]) -> None:
    """`check_outputs` for a case's result file and other outputs. Collective."""
    outputs = {"output.file": case.output.file, "output.csv": case.output.csv, **others}
    if any(outputs.values()):
        on_root(comm, lambda: check_outputs(outputs, case_inputs(case)))


def _check_kind(key: str, path: Path) -> None:
    """An output replaces only its own kind, or under its usual ending what may be a damaged one."""
    kind, endings = _WRITES[key]
    filled = path.exists() and path.stat().st_size > 0
    found = _content(path) if filled else None
    if found == kind or (found is None and path.suffix.lower() in endings):
        return
    if found is not None:
        raise InputError(f"{key}: {path} is {found}, {_LOST}")
    named = _NAMES.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if named and (filled or kind in (_RESULT, _MESH)):
        raise InputError(f"{key}: {path} is named like {named}, but would be {kind}")
    if filled:
        raise InputError(f"{key}: {path} is not {kind}, {_LOST}")


def _content(path: Path) -> str | None:
    """What a file is, if that can be told."""
    with suppress(OSError), path.open("rb") as file:
        head = file.read(1 << 16)
        if head.lstrip().startswith(b"{"):
            with suppress(ValueError, RecursionError):
                json.loads(head + file.read())
                return "a report"
        # HDF5 lets a block of the user's own come first.
        if any(head.startswith(SIGNATURE, at) for at in (0, *(512 << k for k in range(7)))):
            import h5py

            with suppress(OSError, LookupError, RuntimeError), h5py.File(file, "r") as content:
                if GROUP not in content:
                    return _FOREIGN
                return _RESULT if content[GROUP].attrs["kind"] == b"result" else _MESH
            return None if GROUP.encode() in head else _FOREIGN
        start = head.lstrip().lower()
        if start.startswith(b"<?xml") and b"<svg" in start[:1000]:
            return "a picture"
        if start.startswith(b"%pdf"):
            # Ours are small, and say what made them; any other may be a document.
            return "a picture" if b"Matplotlib" in head + file.read(1 << 26) else "a document"
        return next((kind for text, kind in _BEGINNINGS.items() if start.startswith(text)), None)
    return None


def _same(one: Path, other: Path) -> bool:
    with suppress(OSError, ValueError):
        return one.samefile(other)
    with suppress(OSError, ValueError, RuntimeError):
        return one.resolve() == other.resolve()
    return False
