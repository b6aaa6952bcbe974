"""Files as bytes, and bytes as arrays of numbers, without a Python loop over lines."""

import codecs
import gzip
import re
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qopt_mpi.arrays import IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.wording import shortened

# Compressed data may grow to the larger of these. Real meshes grow 3 to 30 times.
UNPACKED_BYTES = 1 << 26
UNPACKED_RATIO = 200


def damaged(cause: str) -> InputError:
    """The error for a file that breaks its own format."""
    return InputError(f"{cause}. The file is truncated or damaged: export or copy it again")


def place(point: NDArray[Any]) -> str:
    """A computed point for a message, without its rounding errors."""
    shown = np.where(np.abs(point) > 1e-12 * np.abs(point).max(), point, 0.0)
    return "(" + ", ".join(f"{coordinate:.7g}" for coordinate in shown.tolist()) + ")"


def listed(names: Sequence[str], most: int = 5) -> str:
    """The first few names, for a message."""
    shown = ", ".join(shortened(name, width=40) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def require_file(path: Path) -> None:
    """Refuse what is missing, empty, or could block a read, such as a pipe."""
    if not path.exists():
        raise InputError(f"the file {path} does not exist")
    if not path.is_file():
        raise InputError(f"{path} is a folder or a device, not a file")
    if path.stat().st_size == 0:
        raise InputError(f"the file {path} is empty")


def unpacked_limit(path: Path) -> int:
    """The most bytes that the compressed data in a file may grow to."""
    return max(UNPACKED_BYTES, UNPACKED_RATIO * path.stat().st_size)


def check_unpacked(size: int, limit: int) -> None:
    """Refuse data of `size` bytes if that is over the file's `unpacked_limit`."""
    if size > limit:
        raise InputError(
            f"a file claims more than {UNPACKED_RATIO} times as much data as its size. "
            "If it is not damaged, save it unstructured and without compression"
        )


class Allowance:
    """Limits how much a few words of a text, such as ranges and instances, may stand for."""

    def __init__(self, size: int) -> None:
        self.left = max(UNPACKED_BYTES, UNPACKED_RATIO * size)

    def spend(self, size: int) -> None:
        """Count `size` more bytes."""
        self.left -= size
        if self.left < 0:
            raise InputError(
                f"its sets or instances stand for more than {UNPACKED_RATIO} times as much data as "
                "the file has; write a flat file with fewer sets"
            )


def load(path: Path) -> bytes:
    """The bytes of a file: unpacked if it is gzipped, and without a byte order mark."""
    require_file(path)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b\x08"):
        pieces, size = [], 0
        with gzip.open(path) as stream:
            while piece := stream.read(1 << 22):
                size += len(piece)
                check_unpacked(size, unpacked_limit(path))
                pieces.append(piece)
        data = b"".join(pieces)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    if data.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the mesh itself; run `git lfs pull`")
    if b"\n" not in data and b"\0" not in data:  # text with the line ends of the old Mac OS
        data = data.replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8)


def head(path: Path) -> bytes:
    """The first few thousand bytes of what `load_text` gives."""
    require_file(path)
    with path.open("rb") as stream:
        data = stream.read(1 << 13)
    if data.startswith(b"\x1f\x8b\x08"):
        data = zlib.decompressobj(31).decompress(data, 1 << 13)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "ignore").encode()
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def load_text(path: Path, comment: bytes | None = None, spare: bytes | None = None) -> bytes:
    """A text file with Unix line ends, and without what follows `comment` on each line.

    What the pattern `spare` matches is a name, in which the sign starts no comment.
    """
    text = load(path)
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not comment or comment not in text:
        return text
    rest = re.escape(comment) + rb"[^\n]*"
    return re.sub(b"(" + spare + b")|" + rest, rb"\1", text) if spare else re.sub(rest, b"", text)


def refuse_nested_entities(xml: bytes) -> None:
    """Entities that refer to entities let a few lines of XML grow without bound."""
    if re.search(rb"<!ENTITY[^>]*&", xml):
        raise InputError("XML entities that contain other entities are not supported")


def ends_in_number(text: bytes) -> bool:
    """Whether the text may have been cut inside its last number."""
    return text[-1:] in b"0123456789.+-" and bool(text)


def decode(name: bytes) -> str:
    """A name in UTF-8 or Windows-1252, without its padding and quotes."""
    name = name.split(b"\0")[0].strip().strip(b'"')
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", "replace")


def numbers(text: bytes, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """All the numbers of a text in which only white space separates them."""
    if not text or text.isspace():
        return np.zeros(0, dtype)
    real = np.dtype(dtype).kind == "f"
    if real and (b"D" in text or b"d" in text):  # Fortran's exponent
        text = text.replace(b"D", b"e").replace(b"d", b"e")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # numpy 1 only warns, and returns the part before
        try:
            if b"\0" not in text:
                return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    word = rb"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?" if real else rb"[-+]?\d+"
    found = re.search(rb"(?<!\S)(?!" + word + rb"(?!\S))\S{1,24}", text)
    culprit = found[0].decode("latin-1") if found else "text"
    if re.match(r"[-+]?\d+,\d", culprit):
        raise InputError(f"{culprit!r} has a decimal comma; export the mesh with decimal points")
    raise damaged(f"found {culprit!r} where a {'' if real else 'whole '}number belongs")


def counted(text: bytes) -> tuple[int, bytes]:
    """The count on the first line, and the other lines."""
    line, _, rest = text.lstrip().partition(b"\n")
    return Cursor(numbers(line, np.int64)).integer(), rest


def whole(values: NDArray[Any]) -> IntArray:
    """Numbers that must be integers, as int64."""
    if values.dtype.kind == "f" and not (
        (np.abs(values) <= 2**53).all() and (values == np.rint(values)).all()
    ):
        raise damaged("found a fraction or a huge value where a whole number belongs")
    return (
        values.view(np.int64) if values.dtype == np.uint64 else values.astype(np.int64, copy=False)
    )


def check_count(claimed: int, found: int, what: str) -> None:
    """Compare a header with what follows it."""
    if claimed != found:
        raise damaged(f"the header claims {claimed} {what}, but there are {found}")


@dataclass(frozen=True)
class Rows:
    """Rows of unequal length: row i is values[starts[i] : starts[i] + counts[i]]."""

    values: NDArray[Any]
    starts: IntArray
    counts: IntArray

    @classmethod
    def of(cls, table: NDArray[Any]) -> "Rows":
        """The rows of a matrix."""
        count, width = table.shape
        return cls(table.ravel(), width * np.arange(count), np.full(count, width))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Rows":
        return Rows(self.values, self.starts[which], self.counts[which])

    def after(self, skipped: int | IntArray) -> "Rows":
        """The rows without their first `skipped` values."""
        if np.any((skipped < 0) | (self.counts < skipped)):
            raise damaged("a line has too few numbers")
        return Rows(self.values, self.starts + skipped, self.counts - skipped)

    def first(self, width: int) -> NDArray[Any]:
        """The first values of each row, shape (n_rows, width)."""
        self.after(width)
        if not len(self):
            return np.zeros((0, min(width, 4)), self.values.dtype)
        return self.values[self.starts[:, None] + np.arange(width)]

    def column(self, index: int) -> IntArray:
        """One whole number of each row."""
        return whole(self.after(index).first(1)[:, 0])


def rows(text: bytes, dtype: DTypeLike = np.float64) -> Rows:
    """The numbers of a text, one row for each line that is not blank."""
    values = numbers(text, dtype)
    characters = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    blank = characters <= 32
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    if len(words) != len(values):
        raise damaged("numbers run into each other")
    bounds = np.searchsorted(words, np.flatnonzero(characters == 10))
    counts = np.diff(bounds)
    return Rows(values, bounds[:-1], counts)[counts > 0]


def record_starts(lengths: IntArray) -> IntArray:
    """Where the records of a list start, given the length that one would have at each place."""
    size, position = len(lengths), 0
    runs = []
    while position < size:
        length, count = lengths.item(position), 1
        if not 0 < length <= size - position:
            raise damaged("an element claims more nodes than the file holds")
        room = (size - position) // length
        # Gallop over records of one length.
        while count < room and lengths.item(position + count * length) == length:
            ahead = lengths[position + count * length : position + min(32 * count, room) * length]
            same = ahead[::length] == length
            count += len(same) if same.all() else int(same.argmin())
        runs.append((length, count))
        position += length * count
    steps = np.repeat(*np.array(runs, np.int64).reshape(-1, 2).T)
    return np.cumsum(steps) - steps


class Cursor:
    """Hands out the values of a binary buffer, or of parsed text, in order."""

    def __init__(self, data: bytes | NDArray[Any], order: str = "<") -> None:
        self.data = data
        self.order = order
        self.position = 0

    def table(self, count: int, *fields: tuple[str, int]) -> list[NDArray[Any]]:
        """The next `count` records. A field (binary type, width) gives shape (count, width)."""
        binary = isinstance(self.data, bytes)
        sizes = [width * (np.dtype(kind).itemsize if binary else 1) for kind, width in fields]
        start, end = self.position, self.position + count * sum(sizes)
        if count < 0 or min(sizes) < 0 or end > len(self.data):
            raise damaged(f"a header claims more than the file holds ({count} entries)")
        self.position = end
        data = np.frombuffer(self.data, np.uint8) if isinstance(self.data, bytes) else self.data
        records = data[start:end].reshape(count, sum(sizes))
        columns, offset = [], 0
        for (kind, _), size in zip(fields, sizes, strict=True):
            part = records[:, offset : offset + size]
            offset += size
            if binary:
                part = np.ascontiguousarray(part).view(self.order + kind)
            columns.append(part.astype(np.float64) if kind[0] == "f" else whole(part))
        return columns

    def take(self, kind: str, count: int) -> NDArray[Any]:
        """The next `count` values, shape (count,)."""
        return self.table(count, (kind, 1))[0][:, 0]

    def few(self, kind: str, count: int) -> list[Any]:
        """Like `take`, but quick for the header of each of very many blocks."""
        values: NDArray[Any] | tuple[()]
        if isinstance(self.data, bytes):
            dtype = np.dtype(self.order + kind)
            end = self.position + count * dtype.itemsize
            values = (
                np.frombuffer(self.data[self.position : end], dtype)
                if end <= len(self.data)
                else ()
            )
        else:
            end = self.position + count
            values = self.data[self.position : end]
        if len(values) != count:
            raise damaged(f"a header claims more than the file holds ({count} entries)")
        self.position, found = end, np.asarray(values).tolist()
        if kind[0] == "f":
            return list(found)
        if any(value % 1 for value in found):
            raise damaged("found a fraction or a huge value where a whole number belongs")
        return [int(value) for value in found]

    def integer(self, kind: str = "i4") -> int:
        """The next whole number."""
        return int(self.few(kind, 1)[0])

    def finish(self) -> None:
        """Refuse data that no header accounts for."""
        rest = self.data[self.position :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise damaged("a section holds more than its header says")
