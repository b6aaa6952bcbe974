"""Print the requirements of pyproject.toml that this Python lacks: missing.py [EXTRA...]."""

import platform
import re
import sys
from collections.abc import Iterator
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


def expand(requirements: list[str], extras: dict[str, list[str]]) -> Iterator[str]:
    """Replace qopt-mpi[EXTRA,...] by what it stands for.

    Of the markers, only those that name this platform count. Those on Python's version ask for
    tomli, which has been imported above, or keep pip from replacing numpy, which the set-up
    forbids outright.
    """
    here = (f"platform_machine == '{platform.machine()}'", f"sys_platform == '{sys.platform}'")
    for entry in requirements:
        requirement, _, marker = map(str.strip, entry.partition(";"))
        if own := re.fullmatch(r"qopt-mpi\[(.*)\]", requirement):
            for extra in own[1].split(","):
                yield from expand(extras[extra], extras)
        elif not marker or any(each in here for each in marker.split(" or ")):
            yield requirement


def main(names: list[str]) -> None:
    text = (Path(__file__).resolve().parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    asked = project["dependencies"] + [f"qopt-mpi[{name}]" for name in names]
    wanted = dict.fromkeys(expand(asked, project.get("optional-dependencies", {})))
    print(*(requirement for requirement in wanted if not is_installed(requirement)))


if __name__ == "__main__":
    main(sys.argv[1:])
