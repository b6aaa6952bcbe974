"""Print the requirements of pyproject.toml that this Python lacks: missing.py [EXTRA...]."""

import re
import sys
from importlib import metadata, util
from pathlib import Path

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def release(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version))


def is_installed(requirement: str) -> bool:
    """Whether `name` or `name>=version` is met."""
    name, _, least = requirement.partition(">=")
    try:
        return release(metadata.version(name)) >= release(least)
    except metadata.PackageNotFoundError:
        # Debian's h5py, and a petsc4py that PETSc built, have no metadata under their name.
        return util.find_spec(name) is not None


def main(extras: list[str]) -> None:
    text = (Path(__file__).resolve().parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    # The only requirement with a marker is tomli, which the import above has tried.
    wanted = [requirement for requirement in project["dependencies"] if ";" not in requirement]
    for extra in extras:
        wanted += project["optional-dependencies"][extra]
    print(*(requirement for requirement in dict.fromkeys(wanted) if not is_installed(requirement)))


if __name__ == "__main__":
    main(sys.argv[1:])
