"""Our own group in an HDF5 file: its version, and reading it with suspicion."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.errors import InputError
from qopt_mpi.files.hdf5 import Writer, checksum
from qopt_mpi.parallel import global_sum, slab, together

GROUP = "qopt_mpi"
# The latest format. A file has the first that can hold it, so that earlier releases read it.
FORMAT = 2
SIGNATURE = b"\x89HDF\r\n\x1a\n"


def stamp(writer: Writer, kind: str) -> None:
    """Make our group, for a "mesh" or a "result". Rank-local."""
    version = import_module("qopt_mpi").__version__  # A checkout has no package metadata.
    writer.annotate(GROUP, format=1, kind=np.bytes_(kind), version=np.bytes_(version))


def require(writer: Writer, number: int) -> None:
    """Say, after `stamp`, that a reader of an earlier format would misread the file. Rank-local."""
    writer.annotate(GROUP, format=number)


def put_json(writer: Writer, name: str, value: Any) -> None:
    """Store what rank 0 gives as JSON text, in a dataset of bytes in our group. Rank-local."""

    def plain(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    if writer.comm.rank == 0:
        text = json.dumps(value, default=plain)
        writer.put(f"{GROUP}/{name}", np.frombuffer(text.encode(), np.uint8), checked=True)


def get_json(group: Any, name: str) -> Any:
    """What `put_json` stored. Rank-local."""
    found = dataset(group, name, "u", (None,))
    data = found[()]
    if int(checksum(data, 0)[0]) != int(found.attrs["checksum"]):
        raise ValueError(f"the checksum of {name} is wrong")
    return json.loads(data.tobytes())


def damaged(path: Path, reason: object) -> InputError:
    """The refusal of a file of ours that cannot be trusted."""
    return InputError(f"{path} is damaged or truncated ({reason}); copy or write it again")


@contextmanager
def opened(path: Path, result: bool = False) -> Iterator[Any]:
    """Our group in a file. What goes wrong in the block counts as damage. Rank-local.

    Raises:
        InputError: The file is missing, foreign, newer or damaged, or is not the `result` that
            was asked for.
    """
    import h5py

    wanted = "result" if result else "mesh or result"
    try:
        # HDF5's own driver takes a lock, which many cluster file systems refuse.
        stream = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    with stream:
        try:
            if stream.read(len(SIGNATURE)) != SIGNATURE:
                raise InputError(f"{path} is not a qopt_mpi {wanted}: it is not an HDF5 file")
            with h5py.File(stream, "r") as file:
                if GROUP not in file:
                    raise InputError(f"{path} is not a qopt_mpi {wanted}: another program wrote it")
                group = file[GROUP]
                if not 1 <= int(group.attrs["format"]) <= FORMAT:
                    raise InputError(
                        f"{path} has format {group.attrs['format']}, and this qopt_mpi reads "
                        f"formats 1 to {FORMAT}; install a newer release"
                    )
                if result and group.attrs["kind"] != b"result":
                    raise InputError(f"{path} holds a mesh, not a result; solve a case on it")
                yield group
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            raise damaged(path, error.args[-1] if error.args else "unreadable") from None


def dataset(group: Any, name: str, kind: str, shape: tuple[int | None, ...]) -> Any:
    """A dataset whose kind of number and shape (None: any) are right, and all there. Rank-local."""
    found = group[name]
    actual = getattr(found, "shape", None) or ()
    fits = len(actual) == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, actual, strict=True)
    )
    if not fits or found.dtype.kind != kind:
        raise ValueError(f"{found.name} has the wrong shape or type")
    claimed = prod(actual) * found.dtype.itemsize
    if not claimed <= found.id.get_storage_size() <= group.file.id.get_filesize():
        raise ValueError(f"{found.name} claims more than the file holds")
    return found


def read_slab(comm: MPI.Comm, path: Path, name: str) -> NDArray[Any]:
    """This rank's share of the rows of a dataset of our group, checksum verified. Collective."""
    with together(comm), opened(path) as group:
        part = slab(comm, len(group[name]))
        rows, expected = group[name][part], int(group[name].attrs["checksum"])
        share = checksum(rows, part.start)
    if int(global_sum(comm, share)[0]) != expected:
        raise damaged(path, f"the checksum of {name} is wrong")
    return np.asarray(rows, rows.dtype.newbyteorder("="))
