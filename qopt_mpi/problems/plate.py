"""C⁰ interior penalty on continuous P_p."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.fem.essential import prescribe
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.interior_penalty import InteriorPenalty
from qopt_mpi.fem.laws import Kirchhoff, Voigt
from qopt_mpi.fem.null_space import ZeroEnergyModes
from qopt_mpi.fem.penalty import face_weights
from qopt_mpi.fem.space import MappedSpace
from qopt_mpi.fem.terms import Stiffness
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes, shared_nodes
from qopt_mpi.parallel import global_max
from qopt_mpi.problems.base import Outputs, Problem, ProblemData
from qopt_mpi.problems.bending import plate_outputs
from qopt_mpi.problems.curved_supports import curved_supports
from qopt_mpi.smoothers.base import Identity, Smoother
from qopt_mpi.smoothers.hct import PlateSmoother, bubbles_grow
from qopt_mpi.smoothers.partial import PartialSmoother

_SUPPORTS = ("clamped", "simply-supported")
_MOTIONS = ZeroEnergyModes(
    np.eye(3)[:, None],
    ["moving up or down", "tilting about the y axis", "tilting about the x axis"],
    "Clamp an edge, add supports that do not lie on one line, or balance the load.",
    slack=1e-8,  # A straight support with rounded coordinates is still a hinge.
)
_BUBBLES = (
    'neighbouring cells differ much in shape, which makes the bubbles of smoother = "full" large '
    'and can ruin the solution; the default, "hct", has no such weakness'
)


class Plate(Problem):
    """b(s, σ) = Σ_K ∫ M(s):D²σ - ∫_Σ {M_nn s}[∂n σ] + [∂n s]{M_nn σ} - ω [∂n s][∂n σ].

    Here M(s) = D((1 - ν) D²s + ν Δs I) if the plate is isotropic.
    Σ has the inner, clamped and symmetry edges.

    Attributes:
        deflected, sloped: The sides whose deflection and slope are held, shape (n_local, 3).
            Supported sides that stand for a curve hold only vertices, and are not among them.
    """

    space: MappedSpace

    def __init__(self, data: ProblemData) -> None:
        super().__init__(data)
        mesh, degree = data.mesh, data.degree
        rigidity = data.material["rigidity"]
        law = (
            Kirchhoff(rigidity, data.material["poisson"])
            if rigidity.is_scalar
            else Voigt(rigidity, 2)
        )
        deflected = self.essential = data.faces(1, *_SUPPORTS)
        sloped = data.faces(1, "clamped", "symmetry")
        self.deflected, self.sloped = deflected[..., 0], sloped[..., 0]
        active = ~mesh.boundary | self.sloped
        # M_nn² ≤ D M:D²s for every ν, so the trace inequality needs no more than for ν = 0.
        weights = face_weights(mesh, law, 1, 2, degree, active, data.penalty)
        self.safe_penalty = weights.safe
        self.nodes = shared_nodes(mesh, degree)
        slopes = prescribe(mesh, ((c, c.slope) for c in data.conditions if c.slope is not None))
        jumps = InteriorPenalty(
            mesh, law, 2, weights.penalty[..., None], weights.average, data=slopes
        )
        self.set_form((Stiffness(law, 2), jumps), _MOTIONS, sloped)
        self.use_lagrange_space(data.values(*_SUPPORTS))
        self.smoother_name = "hct" if data.smoother == "auto" else data.smoother
        self.notes = [_BUBBLES] if self.smoother_name == "full" and bubbles_grow(mesh) else []
        if any(condition.type == "simply-supported" for condition in data.conditions):
            self._release_curves()

    def _release_curves(self) -> None:
        """Free all but the vertices of the supported edges that stand for a curve."""
        mesh, nodes = self.mesh, self.nodes
        curves = curved_supports(mesh, self.vertices, self.deflected & ~self.sloped)
        self.notes = [*self.notes, *curves.notes]
        if global_max(mesh.comm, int(curves.sides.any())):
            self.deflected = self.deflected & ~curves.sides
            self.essential, fixed = self.deflected[..., None], nodes.touching(self.deflected)
            fixed[nodes.labels[:, nodes.basis.vertex_nodes][curves.vertices]] = True
            self.space = MappedSpace(mesh, nodes.basis, nodes.labels, fixed[:, None])

    @cached_property
    def vertices(self) -> Nodes:
        return self.nodes.vertices()

    def build_smoother(self) -> PlateSmoother:
        kind, averaging = self.smoother_name, self.data.averaging
        given = self.scale, self.deflected, self.sloped, self.form.jumps.data
        return PlateSmoother(self.mesh, self.nodes.basis, self.vertices, kind, averaging, *given)

    @property
    def is_plain(self) -> bool:
        """E keeps the values at vertices, so columns that stand there need none of it."""
        around = self.surroundings
        if len(around.terms) == 1 and around.points is not None and around.points.at_vertices:
            return True
        return super().is_plain

    @cached_property
    def lower_order_smoother(self) -> Smoother:
        """That of the cells near the supports: on all cells it would cost two iterations."""
        if self.is_plain:
            return Identity(self.form.basis, False)
        if self.surroundings.bulk is not None:
            return self.smoother

        kind, averaging = self.smoother_name, self.data.averaging

        def build(part: Mesh, taken: Callable[[np.ndarray], np.ndarray]) -> PlateSmoother:
            given = taken(self.scale), taken(self.deflected), taken(self.sloped), ()
            return PlateSmoother(
                part, self.nodes.basis, shared_nodes(part, 1), kind, averaging, *given
            )

        cells = np.concatenate([np.asarray(term.cells) for term in self.surroundings.terms])
        return PartialSmoother(self.mesh, cells, build)

    def reactions(self, solution: Field, load: Functional, tested: Functional) -> FloatArray:
        return self.nodal_reactions(solution, tested, self.data.faces(1, *_SUPPORTS))

    def outputs(self, solution: Field, smoothed: Field) -> Outputs:
        return plate_outputs(self.form, self.data, solution, smoothed)
