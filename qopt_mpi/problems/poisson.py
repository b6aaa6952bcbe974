"""Symmetric and non-symmetric interior penalty on broken P_p, and their continuous limit."""

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Fourier
from qopt_mpi.fem.null_space import ZeroEnergyModes
from qopt_mpi.fem.penalty import face_weights
from qopt_mpi.fem.space import Space
from qopt_mpi.fem.terms import Stiffness
from qopt_mpi.mesh.mesh import Selection
from qopt_mpi.mesh.nodes import shared_nodes
from qopt_mpi.parallel import global_max
from qopt_mpi.problems.base import Outputs, Problem, ProblemData
from qopt_mpi.smoothers.nodal import NodalSmoother

_ADVICE = (
    "Without a Dirichlet boundary the sources must add up to zero: add a [[boundary]] entry "
    'with type = "dirichlet" or "convection" there, or balance the load.'
)


class Poisson(Problem):
    """b(s, σ) = Σ_K ∫ κ∇s·∇σ - ∫_Σ {κ∇s}·n [σ] - θ ∫_Σ [s] {κ∇σ}·n + ∫_Σ ω [s][σ]."""

    def __init__(self, data: ProblemData) -> None:
        super().__init__(data)
        law, values = Fourier(data.material["conductivity"]), data.values("dirichlet")
        self.essential = data.faces(1, "dirichlet")
        inner = self.essential[..., 0] & ~data.mesh.boundary
        # Values that are held on inner faces make these a boundary of both sides.
        if values and global_max(data.mesh.comm, int(inner.any())):
            self.mesh = data.mesh.cut(inner)
        mesh = self.mesh
        self.nodes = shared_nodes(mesh, data.degree)
        if data.variant == "continuous":
            jumps = InteriorPenalty(mesh, law, 1, np.zeros(self.essential.shape))
            self.make_continuous(values)
        else:
            active = ~mesh.boundary | self.essential[..., 0]
            weights = face_weights(mesh, law, 1, 1, data.degree, active, data.penalty)
            self.safe_penalty, theta = weights.safe, -1.0 if data.variant == "nip" else 1.0
            penalty = weights.penalty[..., None]
            jumps = InteriorPenalty(mesh, law, 1, penalty, weights.average, theta, values)
            self.space = Space(mesh, self.nodes.basis, 1)
            self.smoother_name = "full" if data.smoother == "auto" else data.smoother
        self.set_form((Stiffness(law), jumps), _constants(mesh.dim))

    def build_smoother(self) -> NodalSmoother:
        kind, averaging = self.smoother_name, self.data.averaging
        return NodalSmoother(
            self.mesh,
            self.nodes,
            kind,
            averaging,
            self.scale,
            self.essential,
            self.form.jumps.data,
            pull=self.surroundings.pull(),
        )

    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        def flux(cells: Selection, points: FloatArray) -> FloatArray:
            return -self.form.law(cells, points, solution.evaluate(cells, points, 1))[0]

        return Outputs(self.data.degree, {"flux": flux}, probes={"flux": (flux, (self.mesh.dim,))})

    def reactions(self, solution: Field, load: Functional, tested: Functional) -> FloatArray:
        if self.data.variant == "continuous":
            return self.nodal_reactions(solution, tested, self.essential)
        inflow = self.form.jumps.boundary_flux(solution)
        if isinstance(self.smoother, NodalSmoother):
            inflow -= self.smoother.held_load(load)
        return inflow


def _constants(dim: int) -> ZeroEnergyModes:
    return ZeroEnergyModes(np.eye(1, dim + 1)[None], ["a change by a constant"], _ADVICE)
