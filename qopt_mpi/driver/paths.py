"""Checking, before any long work, that results can be written and destroy no input."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from qopt_mpi.case import Case
from qopt_mpi.errors import InputError
from qopt_mpi.files.atomic import check_writable
from qopt_mpi.mesh.readers import FORMATS, input_files
from qopt_mpi.parallel import on_root

# A slip on the command line must not put a report in place of a case or a mesh.
_KINDS = {
    **{suffix: f"a mesh ({form.name})" for form in FORMATS for suffix in form.extensions.split()},
    **dict.fromkeys((".toml", ".geo", ".stl", ".py"), "an input"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".vtkhdf"), "an HDF5 file"),
    ".json": "a report",
    ".png": "a picture",
}
_WRITES = {
    "output.file": "an HDF5 file",
    "mesh -o": "an HDF5 file",
    "--json": "a report",
    "--plot": "a picture",
    "plot -o": "a picture",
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
    """Refuse outputs, keyed by their option, that are inputs, equal or unwritable. Rank-local."""
    taken = [(path, "an input") for path in inputs]
    for key, path in outputs.items():
        if path is None:
            continue
        for other, role in taken:
            if _same(path, other):
                raise InputError(f"{key}: {path} is also {role}, and would be lost; choose another")
        kind = _KINDS.get(path.suffix.lower())
        misleads = path.exists() or _WRITES[key] == "an HDF5 file"
        if misleads and kind not in (None, _WRITES[key]):
            raise InputError(f"{key}: {path} is named like {kind}, but would be {_WRITES[key]}")
        check_writable(path, key)
        taken.append((path, f"the target of {key}"))


def check_case_outputs(comm: MPI.Comm, case: Case, others: Mapping[str, Path | None]) -> None:
    """`check_outputs` for a case's result file and other outputs. Collective."""
    outputs = {"output.file": case.output.file, **others}
    if any(outputs.values()):
        on_root(comm, lambda: check_outputs(outputs, case_inputs(case)))


def _same(one: Path, other: Path) -> bool:
    with suppress(OSError, ValueError):
        return one.samefile(other)
    with suppress(OSError, ValueError, RuntimeError):
        return one.resolve() == other.resolve()
    return False
