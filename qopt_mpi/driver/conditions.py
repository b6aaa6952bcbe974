"""From [[boundary]] entries to conditions on faces, and what their overlaps mean. Collective."""

from collections.abc import Sequence

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.case import BoundarySpec
from qopt_mpi.driver.selection import Notes, add_note, anywhere, select_sides
from qopt_mpi.errors import InputError
from qopt_mpi.fem.essential import Condition
from qopt_mpi.formula import Value
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.parallel import global_max, together
from qopt_mpi.reference import on_face, simplex_rule

# These add a term to the form, and so add up. Every other type excludes all others.
_TERMS = ("convection", "spring")
_NO_OVERRIDE = "Entries do not override each other: let them name different faces"


def select_conditions(
    specs: Sequence[BoundarySpec], mesh: Mesh, notes: Notes = None
) -> list[Condition]:
    """One condition for each entry.

    Entries may overlap where they say the same, and the first then has the face. Convection and
    springs add up, and give way to what is held as long as they keep some face.
    """
    components = max((mesh.dim if s.normal else s.value.shape[0] for s in specs), default=1)
    # For each component of each side, the entry that excludes others there.
    holder = np.full((mesh.boundary.size, components), -1, np.int32)
    has_term = np.zeros(holder.shape, bool)
    conditions = {}
    for index in sorted(range(len(specs)), key=lambda i: specs[i].type in _TERMS):
        spec = specs[index]
        outer = spec.type != "dirichlet"
        sides = select_sides(mesh, spec, outer, notes)
        acts = np.zeros((len(sides), components), bool)
        acts[:, list(spec.components) if spec.components else slice(None)] = True
        others = np.where(acts, holder[sides], -1)
        if spec.type in _TERMS:
            acts &= ~_held(mesh, specs, spec, sides, others)
            _check_term(mesh, specs, spec, acts, others, has_term[sides], notes)
            has_term[sides] |= acts
        else:
            with together(mesh.comm):
                for other in np.unique(others[others >= 0]):
                    _check_agreement(mesh, specs[other], spec, sides, others == other)
            acts &= others < 0
            holder[sides] = np.where(acts, index, holder[sides])
        conditions[index] = Condition(
            spec.type, sides, acts, spec.value, spec.slope, spec.coefficient, spec.normal
        ).only(acts.any(axis=1))
    return [conditions[index] for index in range(len(specs))]


def _held(
    mesh: Mesh, specs: Sequence[BoundarySpec], term: BoundarySpec, sides: IntArray, others: IntArray
) -> BoolArray:
    """Where a term has nothing to act on."""
    held = others >= 0
    with together(mesh.comm):
        for other in np.unique(others[held]):
            if specs[other].type == "natural":
                _check_agreement(mesh, specs[other], term, sides, others == other)
            if specs[other].type == "roller" and not term.normal:
                held &= others != other
    return np.asarray(held.all(axis=1, keepdims=True) if term.normal else held)


def _check_term(
    mesh: Mesh,
    specs: Sequence[BoundarySpec],
    term: BoundarySpec,
    acts: BoolArray,
    others: IntArray,
    has_term: BoolArray,
    notes: Notes,
) -> None:
    if not anywhere(mesh, acts):
        holder = specs[global_max(mesh.comm, int(others.max(initial=0)))]
        raise InputError(
            f"{holder.key} and {term.key} conflict: the {term.type} would act on no face, since "
            f"all of its faces are held. {_NO_OVERRIDE}"
        )
    if anywhere(mesh, acts & has_term):
        add_note(
            notes, f"{term.key} shares faces with an earlier {term.type} entry: the two add up"
        )


def _check_agreement(
    mesh: Mesh, first: BoundarySpec, second: BoundarySpec, sides: IntArray, both: BoolArray
) -> None:
    """Refuse entries that differ on the components `both` of these sides. Rank-local."""
    shared = both.any(axis=1)
    (cells, faces), both = np.divmod(sides[shared], mesh.dim + 1), both[shared]
    rule = simplex_rule(mesh.dim - 1, 4).points
    points = np.array([on_face(rule, face) for face in range(mesh.dim + 1)])[faces].swapaxes(0, 1)
    x = mesh.points(cells, points)

    def differ(one: Value | None, other: Value | None) -> BoolArray:
        if one is None or other is None:
            return np.zeros(len(cells), bool)
        values: FloatArray = np.array([one(x), other(x)]) * both.T[:, None]
        # The absolute part lets sin(pi*x) at x = 1 agree with 0.
        size = np.abs(values).max(axis=0)
        return np.asarray((np.abs(values[0] - values[1]) > 1e-12 * size + 1e-15).any(axis=(0, 1)))

    clash = np.ones(len(cells), bool)
    if first.type == second.type:
        clash = differ(first.value, second.value) | differ(first.slope, second.slope)
    if clash.any():
        what = "values" if first.type == second.type else "types"
        raise InputError(
            f"{first.key} and {second.key} conflict: they give different {what} to the face "
            f"at {format_point(x[..., clash.argmax()].mean(axis=1))}. {_NO_OVERRIDE}"
        )
