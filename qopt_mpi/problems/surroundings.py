"""The lower-order terms of a problem: all that ties the body to its surroundings."""

from collections.abc import Mapping, Sequence

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray
from qopt_mpi.fem.coefficient import Coefficient, centre
from qopt_mpi.fem.essential import Condition
from qopt_mpi.fem.form import Form
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.springs import Springs, on_boundary
from qopt_mpi.fem.supports import LineSupports, PointSupports, Support, refuse_repeats
from qopt_mpi.fem.terms import LowerOrder, Mass
from qopt_mpi.parallel import global_max, together
from qopt_mpi.reference import lagrange


class Surroundings:
    """The terms beside those of `form`, each None if the case has none. Collective.

    Attributes:
        bulk: The reaction or foundation.
        boundary: Convection or springs; `conditions` has the number of each side's condition.
    """

    def __init__(
        self,
        form: Form,
        material: Mapping[str, Coefficient],
        conditions: Sequence[Condition],
        supports: Sequence[Support],
        essential: BoolArray,
    ) -> None:
        self.form, mesh = form, form.mesh
        self.bulk: Mass | None = None
        size = material.get("reaction") or material.get("foundation")
        if size is not None and global_max(mesh.comm, size.by_cell.max(initial=0.0)) > 0:
            self.bulk = Mass(size, material.get("ambient"))
        self.boundary: Springs | None = None
        self.conditions: IntArray = np.flatnonzero([c.coefficient is not None for c in conditions])
        if len(self.conditions):
            self.boundary, entries = on_boundary(mesh, [conditions[k] for k in self.conditions])
            self.conditions = self.conditions[entries]
        points, lines = ([s for s in supports if s.is_line == is_line] for is_line in (False, True))
        self.points = PointSupports(form, points, essential) if points else None
        self.lines = LineSupports(form, lines, essential) if lines else None
        refuse_repeats(self.points, self.lines)
        terms = [
            self.bulk,
            self.boundary,
            *(part.term for part in (self.points, self.lines) if part),
        ]
        self.terms: list[LowerOrder] = [term for term in terms if term is not None]

    def pull(self) -> FloatArray | None:
        """Each side's convection or spring times its size, if any; shape (n_local, dim + 1).

        Averages at nodes must favour such sides. Otherwise a stiff term would act, through E, on
        cells that only touch its faces, and the plain term would not precondition it.
        """
        mesh, term = self.form.mesh, self.boundary
        if term is None:
            return None
        found, sides = np.zeros(mesh.opposite.shape), np.asarray(term.domain)
        with together(mesh.comm):
            for batch in term.batches(mesh, lagrange(mesh.dim, 0)):
                sizes = np.einsum("aaqn->qn", term.stiffness(batch)).mean(axis=0)
                found.reshape(-1)[sides[batch.source]] += sizes
        return mesh.halo.update(found) * mesh.face_diameters

    def strength(self) -> float:
        """The largest ratio of the terms to the stiffness, within a cell."""
        form, mesh = self.form, self.form.mesh
        with together(mesh.comm):
            sizes = sum(term.strength(mesh, form.components) for term in self.terms)
        lengths = (
            mesh.face_diameters[mesh.owned].max(axis=1)
            if mesh.dim > 1
            else mesh.volumes[mesh.owned]
        )
        stiffness = (form.law.scale * mesh.volumes)[mesh.owned] / lengths ** (2 * form.order)
        ratios = sizes / weighted(mesh, mesh.owned, centre(mesh.dim), stiffness)
        return float(global_max(mesh.comm, ratios.max(initial=0.0)))
