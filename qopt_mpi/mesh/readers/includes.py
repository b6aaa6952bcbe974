"""Input decks that include other files."""

import re
from pathlib import Path

from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.scan import decode, load_text

MAX_DEPTH = 20
MAX_REPEATS = 20  # of one file: a few files that include each other often would fill any memory


def expand(path: Path, statement: re.Pattern[bytes]) -> tuple[bytes, list[Path]]:
    """The text with each statement replaced by the file that it names, and those files.

    The text, and so each statement, starts with a line end. The pattern's group `file` is the
    name; what its optional groups `before` and `after` match stays in front of the included text.
    """
    files: list[Path] = []
    repeats: dict[Path, int] = {}

    def text_of(current: Path, depth: int) -> bytes:
        def included(found: re.Match[bytes]) -> bytes:
            name = decode(re.sub(rb"\s*\n\s*", b"", found["file"]).strip().strip(b"'"))
            name = name.replace("\\", "/")
            target = current.parent / name
            if not target.exists() and (path.parent / name).exists():
                target = path.parent / name
            files.append(target)
            count = repeats[target.resolve()] = repeats.get(target.resolve(), 0) + 1
            if depth >= MAX_DEPTH or count > MAX_REPEATS:
                raise InputError(f"{name} includes itself, or is included too often or too deep")
            kept = b"".join(found.groupdict().get(part) or b"" for part in ("before", "after"))
            if target.is_file() and target.stat().st_size == 0:
                return kept
            return kept + text_of(target, depth + 1)

        return statement.sub(included, b"\n" + load_text(current))

    return text_of(path, 0), files
