"""The tables [mesh], [method], [exact], [solver] and [output]."""

import math
from collections.abc import Mapping
from pathlib import Path

from qopt_mpi.case.model import ExactSpec, MeshSpec, MethodSpec, OutputSpec, SolverSpec
from qopt_mpi.case.table import Table, comma_advice
from qopt_mpi.errors import InputError

MAX_REFINE = 40
MAX_OUTPUT_DEGREE = 13
MAX_DIVISIONS = 2**53
DEGREES = {"poisson": (1, 10), "elasticity": (1, 6), "plate": (2, 6)}
SMOOTHERS = {
    "poisson": ("auto", "full", "first-order", "averaging", "none", "cell-moments"),
    "elasticity": ("auto", "full", "averaging", "none", "cell-moments", "divergence"),
    "plate": ("auto", "full", "hct", "averaging", "none"),
}
_LOWEST_ORDER_ONLY = ("cell-moments", "divergence")


def read_mesh(table: Table) -> MeshSpec:
    """Check [mesh]. The file is not opened."""
    table.allow(("file", "face_tags_file", "box", "lower", "upper", "refine"))
    refine = table.integer("refine", 0, MAX_REFINE, 0)
    if table.one_of("file", "box") == "file":
        advice = dict.fromkeys(("lower", "upper"), "it goes with `box`, not with `file`")
        table.allow(("file", "face_tags_file", "refine"), advice)
        return MeshSpec(table.path("file"), table.path("face_tags_file"), refine=refine)
    table.allow(("box", "lower", "upper", "refine"), {"face_tags_file": "it goes with `file`"})
    counts = table.numbers("box")
    if len(counts) > 3 or not all(count.is_integer() and count >= 1 for count in counts):
        raise InputError("mesh.box must be 1, 2 or 3 positive whole numbers, such as [32, 32]")
    if max(counts) > MAX_DIVISIONS:
        raise InputError(f"mesh.box is too large: {max(counts):g} divisions cannot fit in memory")
    lower, upper = (_corner(table, *corner, len(counts)) for corner in (("lower", 0), ("upper", 1)))
    if not all(0 < high - low < math.inf for low, high in zip(lower, upper, strict=True)):
        raise InputError(
            f"mesh.upper {list(upper)} must exceed mesh.lower {list(lower)} in every direction, "
            "by a finite length"
        )
    return MeshSpec(box=tuple(map(int, counts)), lower=lower, upper=upper, refine=refine)


def _corner(table: Table, name: str, default: float, dim: int) -> tuple[float, ...]:
    corner = table.numbers(name) if name in table else (float(default),) * dim
    if len(corner) != dim:
        wanted = f"a list of {dim}, like mesh.box"
        raise table.wrong(name, wanted, comma_advice(len(corner), dim))
    return corner


def read_method(table: Table, problem: str) -> MethodSpec:
    """Check [method] against the problem."""
    table.allow(("degree", "variant", "penalty", "smoother", "averaging"))
    lowest, highest = DEGREES[problem]
    degree = table.integer("degree", lowest, highest, lowest)
    foreign = f'problem = "{problem}" does not have it'
    variants = ("sip", "nip") if problem == "poisson" else ("sip",)
    variant = table.word("variant", variants, "sip", {"nip": foreign})
    advice = {name: foreign for names in SMOOTHERS.values() for name in names}
    smoother = table.word("smoother", SMOOTHERS[problem], "auto", advice)
    if smoother in _LOWEST_ORDER_ONLY and degree != lowest:
        raise InputError(
            f'method.smoother = "{smoother}" needs degree {lowest}; at degree {degree} use "full"'
        )
    averaging = table.word("averaging", ("mean", "first"), "mean")
    return MethodSpec(degree, variant, _penalty(table, problem, degree), smoother, averaging)


def _penalty(table: Table, problem: str, degree: int) -> float | None:
    item = table.data.get("penalty", "auto")
    if isinstance(item, str) and item.strip().lower() == "auto":
        return None
    try:
        penalty = table.number("penalty")
    except InputError as error:
        raise InputError(f'{error} (the penalty is a number or "auto")') from None
    if penalty < 0:
        raise table.wrong("penalty", 'positive or "auto"')
    if penalty == 0 and not (problem == "elasticity" and degree >= 2):
        reason = (
            "Korn's inequality fails for Crouzeix-Raviart elements of degree 1 without it"
            if problem == "elasticity"
            else "nothing else controls the jumps between cells"
        )
        raise InputError(
            f"method.penalty cannot be 0: {reason}, so the matrix can be singular. "
            'Use "auto" or a positive number'
        )
    return penalty


def read_exact(table: Table, problem: str) -> ExactSpec:
    """Check [exact]."""
    names = ("value", "gradient", "hessian") if problem == "plate" else ("value", "gradient")
    table.allow(names, {"hessian": "only plates use it"})
    value = table.value("value")
    if value is None:
        raise InputError("exact needs `value`")
    return ExactSpec(value, table.value("gradient"), table.value("hessian"))


def read_solver(table: Table) -> SolverSpec:
    """Check [solver]."""
    advice = dict.fromkeys(("tol", "tolerance"), "the tolerance is `rtol`")
    table.allow(("rtol", "type", "max_iterations"), advice)
    rtol = table.number("rtol", SolverSpec.rtol)
    if not 0 < rtol < 1:
        raise table.wrong("rtol", "between 0 and 1")
    kind = table.word("type", ("auto", "iterative", "direct"), "auto")
    limit = table.integer("max_iterations", 1, 2**31 - 1) if "max_iterations" in table else None
    return SolverSpec(rtol, kind, limit)


def read_output(table: Table, name: str | None, inputs: Mapping[str, Path | None]) -> OutputSpec:
    """Check [output], and that it overwrites none of the inputs, which are listed by key."""
    table.allow(("file", "probes", "degree"))
    item = table.data.get("file", name is not None)
    if item is True and name is None:
        raise table.wrong("file", "the name of a file, since this case has no name")
    if isinstance(item, str) and item.lower() in ("true", "false"):
        raise table.wrong("file", "the name of a file, or false without quotes")
    if isinstance(item, bool):
        file = table.folder / f"{name}.vtkhdf" if item else None
    else:
        file = table.path("file")
    for key, path in inputs.items():
        if file and path and _same_file(file, path):
            raise InputError(f"output.file {file} would overwrite an input, {key}")
    degree = table.integer("degree", 1, MAX_OUTPUT_DEGREE) if "degree" in table else None
    return OutputSpec(file, table.coordinates("probes"), degree)


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return first == second
