"""What is kept between runs, outside the checkout: meshes, and each side's last figures."""

import json
import os
from pathlib import Path
from typing import Any

Report = dict[str, Any]

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
FOLDER = Path(os.environ.get("QOPT_BENCH_CACHE") or _CACHE / "qopt-mpi-bench")


def _path(key: tuple[object, ...]) -> Path:
    return FOLDER / f"{'.'.join(map(str, key))}.json"


def save(report: Report, *key: object) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    _path(key).write_text(json.dumps(report) + "\n")


def load(*key: object) -> Report | None:
    return json.loads(_path(key).read_text()) if _path(key).exists() else None
