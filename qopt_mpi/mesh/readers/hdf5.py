"""Guarded access to the HDF5 files behind MED, Exodus and XDMF."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.scan import check_unpacked, damaged, require_file, unpacked_limit


def open_file(path: Path) -> Any:
    """An h5py file, for use in a `with` statement."""
    import h5py

    require_file(path)
    if not h5py.is_hdf5(path):
        raise damaged(f"{path.name} is not an HDF5 file")
    try:
        # Another program may hold the file open, and not every file system has locks.
        return h5py.File(path, "r", locking=False)
    except (OSError, TypeError, ValueError):  # this process has it open, or HDF5 is too old
        return h5py.File(path, "r")


def check(item: Any, name: str) -> None:
    """Refuse a dataset that its file does not really hold."""
    if hasattr(item, "chunks"):  # no group or type
        path = Path(item.file.filename)
        if item.external or item.is_virtual:
            raise InputError(f"the dataset {name} lies outside {path.name}; save it in that file")
        count = max(np.prod(item.shape, dtype=float), np.prod(item.chunks or 0, dtype=float))
        check_unpacked(int(count) * item.dtype.itemsize, unpacked_limit(path))


def array(group: Any, name: str) -> NDArray[Any]:
    """A whole dataset, if its file really holds it."""
    file = Path(group.file.filename).name
    if name not in group:
        raise damaged(f"{file} has no dataset {name}")
    dataset = group[name]
    if dataset.file != group.file:
        raise InputError(f"the dataset {name} lies outside {file}; save it in that file")
    check(dataset, name)
    return np.asarray(dataset[()])
