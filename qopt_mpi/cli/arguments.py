"""The arguments of each command."""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import NoReturn

from qopt_mpi import __version__
from qopt_mpi.errors import InputError

_EXAMPLES = """\
examples:
  qopt-mpi example cable                 copy a bundled case here; `example` alone lists all
  qopt-mpi cable.toml                    solve it, and write cable.vtkhdf
  mpirun -n 64 qopt-mpi cable.toml --set mesh.refine=4 --json report.json
  qopt-mpi study cable.toml --levels 4 --vary method.degree=1,2
  qopt-mpi plot cable.vtkhdf

exit status: 0 done, 2 bad input, 3 the solver failed or missed the tolerance, 1 any other fault"""

_COMMANDS = {
    "solve": "solve a case and write its result (the word may be left out)",
    "study": "errors and rates over uniform refinements",
    "modes": "the lowest eigenvalues of a case, and their shapes",
    "constants": "the stability and quasi-optimality constants on a case's mesh",
    "mesh": "describe a mesh file, or convert it for parallel reading",
    "plot": "draw a result, or a mesh with its tags",
    "report": "write a result as one HTML page",
    "example": "list the bundled cases, or copy one to the current folder",
    "doctor": "check the installation",
}
_PLOT_OPTIONS = {
    "--field": ("NAME", "a field, a component as in flux:x, or `faces` for the face tags"),
    "--graph": ("KIND", "a graph in place of a picture: lines, sweep or history"),
    "--window": ("x=0:1,y=0:2", "show only this part"),
    "--range": ("LOW:HIGH", "the ends of the colour bar; one may be left out"),
    "--isolines": ("N", "about so many isolines, or their values as in 10,12.5"),
    "--slice": ("z=0.5", "cut a 3D result with this plane"),
    "--view": ("30,20", "look from this azimuth and elevation, or from an axis such as -y"),
    "--scale": ("S", "magnify displacements by this factor"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse(words: Sequence[str]) -> argparse.Namespace | None:
    """The arguments, or None if printing the help or the version was all there is to do."""
    words = list(words)
    # argparse takes a value that starts with a dash for another option.
    for flag in ("--petsc", "--range", "--isolines", "--view"):
        while flag in words[:-1]:
            at = words.index(flag)
            words[at : at + 2] = [f"{flag}={words[at + 1]}"]
    if not words or words[0] not in (*_COMMANDS, "-h", "--help", "--version"):
        close = get_close_matches(words[0], _COMMANDS, 1, 0.7) if words else None
        if close and "." not in words[0] and words[0][0] != "-" and not Path(words[0]).exists():
            raise InputError(f"unknown command {words[0]!r}. Did you mean {close[0]!r}?")
        words.insert(0, "solve")
    try:
        return _parser().parse_args(words)
    except SystemExit:
        return None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qopt-mpi",
        description="Quasi-optimal finite elements for Poisson's equation, elasticity and plates\n"
        "under rough loads. Run it under mpirun to use several ranks.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qopt-mpi {__version__}")
    parser.set_defaults(petsc=[], json=None)
    group = parser.add_subparsers(dest="command", metavar="COMMAND")
    commands = {
        name: group.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _COMMANDS.items()
    }
    solve, study, modes, constants, mesh, plot, report, example, doctor = commands.values()

    for command in (solve, study, modes, constants):
        count = "?" if command is solve else None
        command.add_argument("case", type=Path, nargs=count, metavar="CASE.toml")  # type: ignore[arg-type]
        _repeated(command, "--set", "KEY=VALUE", "override a key, as in method.degree=3")
        _repeated(command, "--petsc", "OPTIONS", 'options for PETSc, as in "-ksp_monitor"')
    for command in (solve, study, modes, constants, mesh, doctor):
        command.add_argument("--json", type=Path, metavar="FILE", help="write the report")
    solve.add_argument(
        "--dry-run", action="store_true", help="check the case and estimate its size"
    )
    solve.add_argument(
        "--ranks", type=_count, metavar="N", help="with --dry-run: estimate for N ranks"
    )

    study.add_argument("--levels", type=int, default=3, metavar="L", help="number of meshes (3)")
    _repeated(study, "--vary", "KEY=A,B", "compare values, as in method.smoother=full,none")
    study.add_argument("--plot", type=Path, metavar="PNG", help="draw a log-log figure")

    modes.add_argument("--count", type=_count, default=6, metavar="N", help="how many (6)")

    mesh.add_argument("file", type=Path, metavar="FILE")
    mesh.add_argument("-o", "--output", type=Path, metavar="OUT.h5", help="convert to HDF5")
    mesh.add_argument("--face-tags-file", type=Path, metavar="FILE", help="XDMF's second file")
    mesh.add_argument("--name", help="one of several meshes in the file")
    mesh.add_argument("--merge", action="store_true", help="join nodes that coincide")
    mesh.add_argument("--scale", type=_positive, default=1.0, metavar="S", help="multiply lengths")
    mesh.add_argument("--size", type=_positive, metavar="H", help="of the cells of a CAD model")
    mesh.add_argument(
        "--refine", type=int, default=0, choices=range(41), metavar="N", help="refine N times first"
    )

    for command, kind in ((plot, "PNG"), (report, "HTML")):
        command.add_argument("result", type=Path, metavar="RESULT")
        command.add_argument("-o", "--output", type=Path, metavar=kind, help="default: beside it")
        command.add_argument("--step", help="one case of a sweep, or one mode: a name or number")
    for flag, (value, text) in _PLOT_OPTIONS.items():
        plot.add_argument(flag, metavar=value, help=text)
    plot.add_argument("--mesh", action="store_true", help="draw the cells' edges")
    colours = plot.add_mutually_exclusive_group()
    colours.add_argument("--log", action="store_const", const=True, help="a logarithmic scale")
    colours.add_argument(
        "--linear", action="store_const", const=False, dest="log", help="never stretch the scale"
    )
    plot.add_argument(
        "--no-marks", action="store_false", dest="marks", help="no loads, supports and outlines"
    )

    example.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**31:
        raise argparse.ArgumentTypeError(f"takes a whole number, 1 or more, not {text!r}")
    return int(text)


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < float("inf"):
            return float(text)
    raise argparse.ArgumentTypeError(f"takes a positive number, as in 0.001, not {text!r}")


def _repeated(command: argparse.ArgumentParser, flag: str, value: str, text: str) -> None:
    command.add_argument(flag, action="append", default=[], metavar=value, help=text)


def varied(entries: Sequence[str]) -> dict[str, list[str]]:
    """The keys and values of `--vary`. Commas inside brackets or quotes do not separate."""
    found: dict[str, list[str]] = {}
    for entry in entries:
        key, _, text = entry.partition("=")
        values, depth, quote = [""], 0, ""
        for letter in text:
            if quote:
                quote = "" if letter == quote else quote
            elif letter in "\"'":
                quote = letter
            else:
                depth += (letter in "([{") - (letter in ")]}")
            if letter == "," and not depth and not quote:
                values.append("")
            else:
                values[-1] += letter
        values = [value.strip() for value in values]
        if not key.strip() or not all(values):
            raise InputError(f"--vary takes KEY=A,B, as in method.degree=1,2, not {entry!r}")
        found.setdefault(key.strip(), []).extend(values)
    return found
