"""What the surroundings put into the body: heat flows, reactions, support forces. Collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.driver.solution import Solution
from qopt_mpi.fem.fields import Functional
from qopt_mpi.fem.supports import LineSupports, PointSupports
from qopt_mpi.loads.functionals import PieceLoad
from qopt_mpi.parallel import global_sum

# A support that bears less than this share of the load only removes a rigid motion.
_IDLE = 1e-6
_SINGULAR = (
    "{} bears load, but a {} holds nothing in the limit: the displacements grow as the mesh is "
    "refined, and the stresses near it have no finite value. Stresses elsewhere converge"
)


def reactions_report(solution: Solution) -> dict[str, Any]:
    """The totals by face tag, by `where` entry and for "all", and the load that they balance.

    A flux counts loads on outer faces as part of what passes through the boundary. A reaction
    is that of held or sprung faces alone, and is given for those only.
    """
    problem, mesh, around = solution.problem, solution.mesh, solution.problem.surroundings
    inflow, total = (
        problem.reactions(solution.field, *_acting(solution)),
        solution.load.total.copy(),
    )
    c, is_flux = len(total), solution.case.problem == "poisson"
    name, sign = ("boundary_flux", -1) if is_flux else ("reactions", 1)
    outer, conditions = mesh.boundary[mesh.owned], problem.data.conditions
    held = problem.data.faces(c, "dirichlet", "roller", "spring", "clamped", "simply-supported")
    counted = np.einsum("nfc->nf", held[mesh.owned]) | (outer & is_flux)
    account = solution.load.account
    if account is not None and problem.slivers is not None:
        loaded = (
            account.loaded * (outer & is_flux)[problem.slivers.cells, problem.slivers.faces, None]
        )
        inflow[problem.slivers.cells, problem.slivers.faces] += account.held + loaded
        total -= loaded.sum(axis=0)
    for spec, load in solution.load.loads:
        if is_flux and spec.type == "face" and isinstance(load, PieceLoad):
            sides, rows = np.unique(load.pieces.source, return_inverse=True)
            renumbered = replace(load, pieces=replace(load.pieces, source=rows))
            applied = renumbered.by_source(mesh, solution.load.functional.basis, len(sides), c)
            applied *= outer.flat[sides][:, None]
            inflow[np.divmod(sides, mesh.dim + 1)] += applied
            total -= applied.sum(axis=0)

    # A spring may share its faces with other entries, and then has only its own force.
    by_entry = np.zeros((len(conditions), c))
    listed = [k for k, entry in enumerate(solution.case.boundaries) if entry.where is not None]
    for k in listed:
        if conditions[k].coefficient is None or is_flux:
            own = conditions[k].owned(mesh)
            by_entry[k] = (inflow[np.divmod(own.sides, mesh.dim + 1)] * own.acts).sum(axis=0)
    if (term := around.boundary) is not None:
        forces = problem.lower_order.forces(term, solution.smoothed, len(term.domain))
        forces += 0 if account is None else account.sprung
        np.add.at(inflow, np.divmod(np.asarray(term.domain), mesh.dim + 1), forces)
        np.add.at(by_entry, around.conditions, forces)

    labels = mesh.cells.face_labels[mesh.owned][counted]
    by_label = np.zeros((mesh.face_tags.n_labels, c + 1))
    np.add.at(by_label, labels, np.column_stack([sign * inflow[counted], np.ones(len(labels))]))
    by_label, by_entry = global_sum(mesh.comm, by_label), global_sum(mesh.comm, sign * by_entry)
    totals = mesh.face_tags.totals(by_label[:, :-1], by_label[:, -1] > 0)
    totals |= {solution.case.boundaries[k].key: by_entry[k] for k in listed}
    whole, report = by_label[:, :-1].sum(axis=0), {}
    if around.bulk is not None:
        bulk = problem.lower_order.forces(around.bulk, solution.smoothed)[0]
        bulk = global_sum(mesh.comm, bulk if account is None else bulk + account.bulk)
        if is_flux:
            report["absorbed"] = _plain(-bulk)
        else:
            totals[_unused("foundation", totals)], whole = bulk, whole + bulk
    totals[_unused("all", totals)] = whole
    report = {name: {tag: _plain(values) for tag, values in totals.items()}, **report}
    if solution.case.supports:
        report["supports"] = _supports(solution)
    return report | {"total_load": _plain(global_sum(mesh.comm, total))}


def _unused(name: str, totals: dict[str, Any]) -> str:
    """A tag of the mesh keeps its name."""
    return name.upper() if name in totals else name


def _plain(values: FloatArray) -> Any:
    """Components on the last axis, as numbers or lists."""
    return (values + 0.0 if values.shape[-1] > 1 else values[..., 0] + 0.0).tolist()


def _acting(solution: Solution) -> tuple[Functional, Functional]:
    """The load together with the lower-order terms, on Eσ and on σ."""
    problem, load = solution.problem, solution.load
    if not problem.surroundings.terms:
        return load.functional, load.tested
    on_smooth, on_broken = problem.lower_order.split(solution.field, solution.conforming)
    np.subtract(load.functional.values, on_smooth.values, out=on_smooth.values)
    if problem.surroundings.points is not None and solution.multipliers is not None:
        problem.surroundings.points.add_forces(on_smooth, solution.multipliers)
    tested = load.test(on_smooth)
    tested.values[...] -= on_broken.values
    return on_smooth, tested


def _supports(solution: Solution) -> list[dict[str, Any]]:
    around, found = solution.problem.surroundings, {}
    for part in around.points, around.lines:
        if part is not None:
            forces = _forces(solution, part)
            for support, start in zip(part.supports, part.starts, strict=False):
                found[support.key] = support, forces[start : start + support.count]
    loads = np.einsum("nci->nc", solution.load.functional.values)
    size = max(global_sum(solution.mesh.comm, np.abs(loads).sum()), np.finfo(float).tiny)
    entries, singular = [], []
    for spec in solution.case.supports:
        support, forces = found[spec.key]
        entries.append(
            {"name": spec.label, "force": _plain(forces if spec.is_list else forces.sum(axis=0))}
        )
        thin = solution.mesh.dim - support.is_line >= 2 * solution.problem.form.order
        if thin and np.abs(forces).max() > _IDLE * size:
            singular.append(_SINGULAR.format(spec.label, "line" if support.is_line else "point"))
    solution.load.notes += singular[:1]
    return entries


def _forces(solution: Solution, part: PointSupports | LineSupports) -> FloatArray:
    """On the body, at each point or along each segment."""
    by_piece = solution.problem.lower_order.forces(part.term, solution.smoothed, len(part.pieces))
    forces = np.zeros((part.starts[-1], by_piece.shape[1]))
    np.add.at(forces, part.pieces.source, by_piece)
    forces = global_sum(solution.mesh.comm, forces)
    has_multipliers = isinstance(part, PointSupports) and solution.multipliers is not None
    return np.asarray(forces + solution.multipliers if has_multipliers else forces)
