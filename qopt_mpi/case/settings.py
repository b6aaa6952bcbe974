"""The tables [method], [exact], [solver] and [adapt]."""

from qopt_mpi.case.model import AdaptSpec, ExactSpec, MethodSpec, SolverSpec
from qopt_mpi.case.problems import HIGHEST_DEGREE, PROBLEMS, ProblemKeys
from qopt_mpi.case.table import Table
from qopt_mpi.errors import InputError

MAX_PENALTY = 1e15


def read_method(table: Table, problem: ProblemKeys) -> MethodSpec:
    """Check [method] against the problem."""
    table.allow(("degree", "variant", "penalty", "smoother", "averaging"))
    degrees = max(problem.degrees.values(), key=len)
    degree = table.integer("degree", degrees[0], degrees[-1], degrees[0])
    words = (word for other in PROBLEMS.values() for word in (*other.variants, *other.smoothers))
    advice = dict.fromkeys(words, problem.lacks_it)
    variant = table.word("variant", problem.variants, "sip", advice)
    smoother = table.word("smoother", problem.smoothers, "auto", advice)
    if degree > (highest := HIGHEST_DEGREE.get(smoother, degree)):
        needed = " or ".join(map(str, range(1, highest + 1)))
        raise InputError(
            f'method.smoother = "{smoother}" needs degree {needed}; at degree {degree} use "full"'
        )
    averaging = table.word("averaging", ("mean", "first"), "mean")
    penalty = _penalty(table, problem.name, degree)
    if variant == "continuous" and (
        penalty is not None or smoother not in ("auto", "full", "none")
    ):
        raise InputError(
            f"method.{'smoother' if penalty is None else 'penalty'} does not apply to variant = "
            '"continuous", whose functions have no jumps; remove it, or set it to "auto"'
        )
    return MethodSpec(degree, variant, penalty, smoother, averaging)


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
    if penalty > MAX_PENALTY:
        advice = '; rounding would hide the material. The limit is variant = "continuous"'
        raise table.wrong(
            "penalty", f"at most {MAX_PENALTY:g}", advice if problem != "plate" else ""
        )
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


def read_exact(table: Table, problem: ProblemKeys) -> ExactSpec:
    """Check [exact]."""
    names = ("value", "gradient", *["hessian"] * (problem.name == "plate"))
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


def read_adapt(table: Table) -> AdaptSpec:
    """Check [adapt]."""
    advice = dict.fromkeys(("tol", "rtol"), "the tolerance is `tolerance`")
    table.allow(("tolerance", "goal", "max_unknowns"), advice)
    tolerance = table.number("tolerance") if "tolerance" in table else None
    if tolerance is not None and not 0 < tolerance < 1:
        raise table.wrong("tolerance", "between 0 and 1", "; it is relative, so 1 % is 0.01")
    goals = {
        **dict.fromkeys(
            ("flux", "fluxes"), 'at probes it is "stresses", on boundaries "reactions"'
        ),
        **dict.fromkeys(("moment", "moments"), 'the moments at probes are "stresses"'),
    }
    goal = table.word("goal", ("energy", "probes", "stresses", "reactions"), "energy", goals)
    most = table.integer("max_unknowns", 1, 10**15) if "max_unknowns" in table else None
    return AdaptSpec(tolerance, goal, most)
