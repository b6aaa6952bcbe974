"""Writing one HDF5 file from all ranks at once.

Rank 0 lets HDF5 lay the file out in memory, with every large dataset contiguous and unwritten.
All ranks then write their rows at known offsets with plain system calls. So any build of h5py
gives the same file, and a full disk is an ordinary error that HDF5 never sees.
"""

import errno
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from qopt_mpi.errors import QoptError
from qopt_mpi.files.atomic import flush_to_disk, removing, replacing, write_errors
from qopt_mpi.parallel.agree import on_root, together
from qopt_mpi.parallel.exchange import global_sum

# What a rank writes before it asks the system to pass that on to the disk.
_CACHED_BYTES = 1 << 25


class Layout(NamedTuple):
    """A large dataset. One that is `checked` gets the attribute "checksum"."""

    shape: tuple[int, ...]
    dtype: "np.dtype[Any]"
    checked: bool = False


def checksum(rows: NDArray[Any], start: int) -> NDArray[np.uint64]:
    """The share of rows from `start` in Σ (2j + 1) w_j mod 2⁶⁴; shape (1,). Rank-local.

    w_j is entry j of the flattened dataset, its bits read as an unsigned integer.
    """
    words = np.ascontiguousarray(rows).reshape(-1).view(f"{rows.dtype.str[0]}u{rows.itemsize}")
    # With j = width * row + column, sums along both axes take the place of most products.
    width, first = 1024, 2 * start * prod(rows.shape[1:]) + 1
    end = len(words) // width * width
    table = words[:end].reshape(-1, width)
    parts = (
        (table.sum(axis=1, dtype=np.uint64), first, 2 * width),
        (table.sum(axis=0, dtype=np.uint64), 0, 2),
        (words[end:].astype(np.uint64), first + 2 * end, 2),
    )
    total = sum(
        int(sums @ np.arange(low, low + step * len(sums), step, dtype=np.uint64))
        for sums, low, step in parts
    )
    return np.array([total % 2**64], np.uint64)


class _Image(io.RawIOBase):
    """A file in memory that keeps only what was written to it."""

    def __init__(self) -> None:
        self.blocks: list[tuple[int, bytes]] = []
        self.position = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        block = bytes(data)
        self.blocks.append((self.position, block))
        self.position += len(block)
        self.size = max(self.size, self.position)
        return len(block)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        view[:] = bytes(len(view))
        for offset, block in self.blocks:
            shift = offset - self.position
            low, high = max(shift, 0), min(shift + len(block), len(view))
            if low < high:
                view[low:high] = block[low - shift : high - shift]
        self.position += len(view)
        return len(view)


class Writer:
    """A file that is being written. Get one from `writing`."""

    def __init__(self, comm: MPI.Comm, path: Path, temporary: Path, stack: ExitStack) -> None:
        self.comm, self._path, self._temporary = comm, path, temporary
        self._places: dict[str, tuple[int, Layout]] = {}
        self._sums: dict[str, NDArray[np.uint64]] = {}
        self._descriptor: int | None = None
        self._unsent = 0
        stack.callback(self._abandon)
        if comm.rank == 0:
            import h5py

            self._image = _Image()
            self._file = stack.enter_context(h5py.File(self._image, "w"))

    def annotate(self, group: str, **attributes: Any) -> None:
        """Make a group, with the attributes that rank 0 gives. Rank-local."""
        if self.comm.rank == 0:
            self._file.require_group(group).attrs.update(attributes)

    def put(self, name: str, data: NDArray[Any], checked: bool = False) -> None:
        """Make a small dataset of what rank 0 gives: numbers, or bytes objects. Rank-local."""
        if self.comm.rank == 0:
            import h5py

            # VTK's reader crashes on text that is marked as UTF-8.
            dtype = h5py.string_dtype("ascii") if data.dtype == object else data.dtype
            dataset = self._file.create_dataset(name, data=data, dtype=dtype)
            if checked:
                dataset.attrs["checksum"] = checksum(data, 0)[0]

    def allocate(self, layouts: Mapping[str, Layout]) -> None:
        """Make large datasets, and reserve their space on the disk. Collective."""
        offsets = on_root(self.comm, lambda: self._lay_out(layouts))
        for (name, layout), offset in zip(layouts.items(), offsets, strict=True):
            self._places[name] = offset, layout
            if layout.checked:
                self._sums[name] = np.zeros(1, np.uint64)

    def write(self, name: str, start: int, rows: NDArray[Any]) -> None:
        """Write rows of a large dataset from `start`, each once. Rank-local; use `together`."""
        offset, layout = self._places[name]
        rows = np.ascontiguousarray(rows, layout.dtype).reshape(-1, *layout.shape[1:])
        assert start + len(rows) <= layout.shape[0]
        if layout.checked:
            self._sums[name] += checksum(rows, start)
        with write_errors(self._path):
            position = offset + start * prod(layout.shape[1:]) * rows.itemsize
            self._write_at(position, rows.reshape(-1).view(np.uint8).data)
        self._unsent += rows.nbytes
        if self._unsent > _CACHED_BYTES:
            self._unsent = 0
            # The disk then works while the next rows are computed, and its cache stays small.
            with suppress(AttributeError, OSError):
                os.posix_fadvise(self._open(), 0, 0, os.POSIX_FADV_DONTNEED)

    def finish(self) -> None:
        """Write HDF5's own records, and see that all has reached the file system. Collective."""
        sums = {name: global_sum(self.comm, part)[0] for name, part in self._sums.items()}
        with together(self.comm), write_errors(self._path):
            # Rank 0 does so last, but only for its own node.
            if self.comm.rank and self._descriptor is not None:
                flush_to_disk(self._descriptor)
            self._close()
        with together(self.comm), write_errors(self._path):
            if self.comm.rank == 0:
                for name, total in sums.items():
                    self._file[name].attrs["checksum"] = total
                self._file.close()
                for position, block in self._image.blocks:
                    self._write_at(position, memoryview(block))
                os.ftruncate(self._open(), self._image.size)
                self._close()

    def _lay_out(self, layouts: Mapping[str, Layout]) -> list[int]:
        from h5py import h5d, h5p, h5s, h5t

        options = h5p.create(h5p.DATASET_CREATE)
        options.set_alloc_time(h5d.ALLOC_TIME_EARLY)
        options.set_fill_time(h5d.FILL_TIME_NEVER)
        options.set_obj_track_times(False)
        offsets, end = [], 0
        for name, (shape, dtype, _) in layouts.items():
            folder, _, leaf = name.rpartition("/")
            group, space = self._file.require_group(folder or "/"), h5s.create_simple(shape)
            dataset = h5d.create(group.id, leaf.encode(), h5t.py_create(dtype), space, options)
            offsets.append(dataset.get_offset())
            end = max(end, offsets[-1] + dataset.get_storage_size())
        try:
            _reserve(self._open(), end)
            self._close()  # Such zeros must reach a file server before other nodes' rows do.
        except OSError as error:
            raise QoptError(
                f"cannot write {self._path}, which needs {end / 1e6:.3g} MB: {error.strerror}"
            ) from None
        return offsets

    def _open(self) -> int:
        if self._descriptor is None:
            try:
                self._descriptor = os.open(self._temporary, os.O_WRONLY)
            except FileNotFoundError:
                raise QoptError(
                    f"cannot write {self._path}: rank {self.comm.rank} does not find the "
                    "unfinished file; the folder must be on a file system that all nodes share"
                ) from None
        return self._descriptor

    def _write_at(self, position: int, data: memoryview) -> None:
        while len(data):
            count = os.pwrite(self._open(), data, position)
            position, data = position + count, data[count:]

    def _close(self) -> None:
        """Network file systems report errors as late as this."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    def _abandon(self) -> None:
        with suppress(OSError):
            self._close()


def _reserve(descriptor: int, size: int) -> None:
    # Only the new part: where the C library has to emulate this, it writes zeros.
    start = os.fstat(descriptor).st_size
    if size <= start:
        return
    try:
        os.posix_fallocate(descriptor, start, size - start)
    except (AttributeError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise
        # The system cannot reserve space, so a full disk shows while writing.
        os.ftruncate(descriptor, size)


@contextmanager
def writing(comm: MPI.Comm, path: Path) -> Iterator[Writer]:
    """Write an HDF5 file, which replaces `path` if the block succeeds. Collective.

    Raises:
        QoptError: On all ranks, if any could not write. An earlier file is still whole.
    """
    with ExitStack() as stack:
        temporary = on_root(comm, lambda: stack.enter_context(replacing(path)))
        with ExitStack() as resources:
            writer = Writer(comm, path, temporary, resources)
            # Any rank can then clean up, should rank 0 be the one that is killed.
            if comm.rank:
                stack.enter_context(removing(temporary))
            yield writer
            writer.finish()
        on_root(comm, stack.close)
