"""The bundled cases. Rank-local."""

import shutil
from pathlib import Path

from qopt_mpi.case import read_case
from qopt_mpi.driver.paths import case_inputs
from qopt_mpi.errors import InputError
from qopt_mpi.files.atomic import check_writable, replacing
from qopt_mpi.wording import suggestion

FIRST = "hotplate"


def bundled() -> dict[str, Path]:
    """The case files by name: in the installed package, or in a checkout's meshes folder."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "meshes"
    paths = sorted(folder.glob("*.toml"), key=lambda path: (path.stem != FIRST, path.stem))
    return {path.stem: path for path in paths}


def listing() -> str:
    """Each case's name, problem and title."""
    cases = {name: read_case(path) for name, path in bundled().items()}
    lines = [f"{name:<16}{case.problem:<12}{case.title}" for name, case in cases.items()]
    return "\n".join([*lines, "", "Copy one here with: qopt-mpi example NAME"])


def copy(name: str, folder: Path) -> str:
    """Copy a case with its mesh, overwriting nothing that differs."""
    cases, name = bundled(), name.removesuffix(".toml")
    if name not in cases:
        raise InputError(
            f"there is no example {name!r}.{suggestion(name, cases)} They are: {', '.join(cases)}"
        )
    pairs = [(source, folder / source.name) for source in case_inputs(read_case(cases[name]))]
    for source, target in pairs:
        check_writable(target, "example")
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise InputError(f"example: {target} exists and differs; move it away first")
    for source, target in pairs:
        if not target.exists():
            with replacing(target) as temporary:
                shutil.copyfile(source, temporary)
    names = " and ".join(target.name for _, target in pairs)
    return f"Copied {names}. Solve it with: qopt-mpi {name}.toml"
