"""Guarded access to the HDF5 files behind MED, Exodus and XDMF."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.scan import check_unpacked, damaged, require_file


def open_file(path: Path) -> Any:
    """An h5py file, for use in a `with` statement."""
    import h5py

    require_file(path)
    if not h5py.is_hdf5(path):
        raise damaged(f"{path.name} is not an HDF5 file")
    return h5py.File(path, "r")


def array(group: Any, name: str) -> NDArray[Any]:
    """A whole dataset, if its file really holds it."""
    path = Path(group.file.filename)
    if name not in group:
        raise damaged(f"{path.name} has no dataset {name}")
    dataset = group[name]
    if dataset.file != group.file or dataset.external or dataset.is_virtual:
        raise InputError(f"the dataset {name} lies outside {path.name}; save it in that file")
    count = max(np.prod(dataset.shape, dtype=float), np.prod(dataset.chunks or 0, dtype=float))
    check_unpacked(int(count) * dataset.dtype.itemsize, path)
    return np.asarray(dataset[()])
