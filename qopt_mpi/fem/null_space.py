"""Parts of the mesh that the boundary conditions leave free to move."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, IntArray, apply_to_rows
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import centre
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.measure import weighted
from qopt_mpi.fem.terms import LowerOrder, Pin
from qopt_mpi.mesh.geometry import format_point
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.mesh.nodes import connected_parts
from qopt_mpi.parallel import global_sum, together
from qopt_mpi.reference import face_vertices, lagrange

# A motion that moves the held faces less than this, relative to the best held one, is free.
_FREE = 1e-13
# Relative to the sum of the cells' loads: quadrature and faceted boundaries explain this much.
_IMBALANCE = 1e-3
_ROUNDING = 1e-11


@dataclass(frozen=True)
class ZeroEnergyModes:
    """The affine functions without energy.

    Attributes:
        affine: Shape (n_motions, c, 1 + dim): the constant, then the factors of x.
        names: What to call each in a message.
        advice: How to hold a part or balance its load.
        slack: The square of the relative movement of held faces that still counts as none.
    """

    affine: FloatArray
    names: Sequence[str]
    advice: str
    slack: float = _FREE


class NullSpace:
    """The motions that remain free on each connected part. Building one is collective.

    Args:
        values: The faces and components whose values are held, shape (n_local, dim + 1, c).
        slopes: Likewise for normal derivatives.
        joined: The faces that connect cells; by default all.
        terms: Lower-order terms. They hold what they resist, however weakly.

    Attributes:
        counts: The number of free motions of each part.
        floats: Whether anything is free.
    """

    def __init__(
        self,
        mesh: Mesh,
        motions: ZeroEnergyModes,
        values: BoolArray,
        slopes: BoolArray | None = None,
        joined: BoolArray | None = None,
        terms: Sequence[LowerOrder] = (),
    ) -> None:
        self.mesh, self.motions, self._chosen, self._terms = mesh, motions, (values, slopes), terms
        self.parts, self.first_ids = connected_parts(mesh, joined)
        self.centres, self.radii = self._frames()
        gram = self._held(values, 0) + (0 if slopes is None else self._held(slopes, 1))
        gram = gram + self._resisted() if terms else gram
        eigenvalues, vectors = np.linalg.eigh(gram)
        free = eigenvalues <= motions.slack * eigenvalues[:, -1:]
        self.counts: IntArray = free.sum(axis=1)
        self.combinations = vectors * free[:, None]
        self.floats = bool(free.any())
        if self.floats and joined is None:
            self._orthonormalise(free)

    def split(self, joined: BoolArray) -> "NullSpace":
        """For the `parts` and `counts` of the mesh, cut along all other faces. Collective."""
        return NullSpace(self.mesh, self.motions, *self._chosen, joined, self._terms)

    def pin(self, scale: FloatArray, order: int) -> Pin | None:
        """The term that holds what floats, as stiff as a cell with the coefficient `scale`."""
        if not self.floats:
            return None
        mesh = self.mesh
        cells = np.flatnonzero(np.isin(mesh.ids[mesh.owned], self.first_ids[self.counts > 0]))
        modes = self.modes(cells)
        rows = np.linalg.svd(modes.reshape(*modes.shape[:2], np.prod(modes.shape[2:])))[2]
        kept = np.arange(modes.shape[1]) < self.counts[self.parts[cells], None]
        slopes = (mesh.gradients[cells, 1:] ** 2).sum(axis=(1, 2)) ** order
        stiffness = weighted(
            mesh, cells, centre(mesh.dim), scale[cells] * mesh.volumes[cells] * slopes
        )
        roots = np.sqrt(stiffness).reshape(-1, 1) * kept
        return Pin(cells, (rows[:, : modes.shape[1]] * roots[..., None]).reshape(modes.shape))

    def modes(self, cells: Selection) -> FloatArray:
        """Vertex values of the L²-orthonormal free motions, shape (n, n_motions, c, dim + 1)."""
        return np.einsum("nkl,nkcv->nlcv", self.combinations[self.parts[cells]], self._at(cells))

    def imbalance(self, load: Functional) -> float:
        """The largest share of a part's load that is on its free motions. Collective.

        Raises:
            InputError: That is more than quadrature and facets explain.
        """
        if not self.floats:
            return 0.0
        modes = self.modes(self.mesh.owned)
        by_cell = self._pair(load, modes)
        residual = self._by_part(by_cell)
        sizes = np.einsum("nci,nkcv->nk", np.abs(load.values), np.abs(modes))
        noise = _ROUNDING * self._by_part(sizes).max(axis=1)
        excess = np.maximum(np.linalg.norm(residual, axis=1) - noise, 0)
        scale = np.maximum(self._by_part(np.abs(by_cell)).max(axis=1), np.finfo(float).tiny)
        share = excess / scale
        if share.max() > _IMBALANCE:
            raise InputError(self._refusal(load, int(share.argmax()), residual))
        return float(share.max())

    def remove_load(self, load: Functional) -> None:
        """Remove, in place, the load on the free motions. Collective."""
        if self.floats:
            density, volumes = self.projection(load, load.basis.nodes), self.mesh.volumes
            load.values[...] -= (
                apply_to_rows(load.basis.mass, density) * volumes[self.mesh.owned, None, None]
            )

    def make_compatible(self, load: Functional) -> float:
        """Remove a small load on the free motions, and return its `imbalance`. Collective."""
        share = self.imbalance(load)
        self.remove_load(load)
        return share

    def projection(self, functional: Functional, points: FloatArray) -> FloatArray:
        """The free motion with these L² functional, at points; (n_owned, c, q). Collective."""
        modes = self.modes(self.mesh.owned)
        return self._combination(self._by_part(self._pair(functional, modes)), points, modes)

    def remove(self, field: Field) -> Field:
        """The field with ghosts that is L²-orthogonal to the free motions. Collective."""
        if not self.floats:
            return field
        mesh, basis, owned = self.mesh, field.basis, field.coefficients[self.mesh.owned]
        mass = apply_to_rows(basis.mass, owned) * mesh.volumes[mesh.owned, None, None]
        motion = self.projection(Functional(mesh, basis, mass), basis.nodes)
        return Field(mesh, basis, owned - motion).with_ghosts()

    def _by_part(self, values: FloatArray, cells: Selection | None = None) -> FloatArray:
        parts = self.parts[self.mesh.owned if cells is None else cells]
        columns = values.reshape(len(parts), int(np.prod(values.shape[1:]))).T
        sums = np.array(
            [np.bincount(parts, column, len(self.first_ids)) for column in columns], float
        )
        return global_sum(self.mesh.comm, sums.T).reshape(-1, *values.shape[1:])

    def _frames(self) -> tuple[FloatArray, FloatArray]:
        """A centre and a length for each part, which make its motions comparable."""
        mesh, count = self.mesh, len(self.first_ids)
        if not self.motions.affine[..., 1:].any():
            return np.zeros((count, mesh.dim)), np.ones(count)
        volumes, centres = mesh.volumes[mesh.owned], mesh.cells.centres()[mesh.owned]
        measure = self._by_part(volumes)
        middle = self._by_part(volumes[:, None] * centres) / measure[:, None]
        arms = mesh.corners[mesh.owned] - middle[self.parts[mesh.owned], None]
        return middle, np.sqrt(
            self._by_part(volumes * np.einsum("nvd,nvd->n", arms, arms)) / measure
        )

    def _at(self, cells: Selection) -> FloatArray:
        """Vertex values of all motions, shape (n, n_motions, c, dim + 1)."""
        parts, affine = self.parts[cells], self.motions.affine
        x = (self.mesh.corners[cells] - self.centres[parts, None]) / self.radii[parts, None, None]
        return affine[..., :1] + np.einsum("kcd,nvd->nkcv", affine[..., 1:], x)

    def _held(self, chosen: BoolArray, order: int) -> FloatArray:
        """For each part, the Gram matrix of the motions' held values or slopes."""
        mesh = self.mesh
        cells, faces = np.nonzero(np.einsum("nfc->nf", chosen[mesh.owned]))
        if order == 0:
            on_face = face_vertices(mesh.dim)[faces][:, None, None]
            traces = np.take_along_axis(self._at(cells), on_face, axis=3)
        else:
            normals = mesh.gradients[cells, faces]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            traces = np.einsum("kcd,nd->nkc", self.motions.affine[..., 1:], normals)[..., None]
        traces = traces * chosen[cells, faces][:, None, :, None]
        return self._by_part(np.einsum("nkcv,nlcv->nkl", traces, traces), cells)

    def _resisted(self) -> FloatArray:
        """For each part, the Gram matrix of the motions in the directions that terms resist."""
        mesh, (count, c, _) = self.mesh, self.motions.affine.shape
        grams = np.zeros((len(self.first_ids), count, count))
        with together(mesh.comm):
            for term in self._terms:
                for batch in term.batches(mesh, lagrange(mesh.dim, int(count > 1))):
                    at = "qv" if batch.points.ndim == 2 else "qnv"
                    values = np.einsum(f"nkcv,{at}->kcqn", self._at(batch.cells), batch.points)
                    units = np.eye(c)[..., None, None] * np.ones(batch.weights.shape)
                    matrix = np.array([term.at(batch, [unit])[0] for unit in units])
                    matrix *= batch.weights > 0
                    roots = np.sqrt(np.einsum("aaqn->aqn", matrix))
                    # A diagonal entry counts however small it is, and a direction as a whole.
                    coupled = np.count_nonzero(matrix, axis=(0, 1)) > np.count_nonzero(
                        roots, axis=0
                    )
                    roots = np.where(coupled, roots.max(axis=0), roots)
                    values /= np.where(roots > 0, roots, np.inf)
                    pulled = np.einsum("abqn,kbqn->kaqn", matrix, values)
                    np.add.at(
                        grams, self.parts[batch.cells], np.einsum("kaqn,laqn->nkl", values, pulled)
                    )
        return np.asarray(global_sum(mesh.comm, grams))

    def _orthonormalise(self, free: BoolArray) -> None:
        mesh, modes = self.mesh, self.modes(self.mesh.owned)
        weighted = apply_to_rows(lagrange(mesh.dim, 1).mass, modes)
        gram = np.einsum("nkcv,nlcv->nkl", modes, weighted) * mesh.volumes[mesh.owned, None, None]
        factor = np.linalg.cholesky(self._by_part(gram) + ~free[:, None] * np.eye(free.shape[1]))
        self.combinations = self.combinations @ np.linalg.inv(factor).swapaxes(1, 2)

    @staticmethod
    def _pair(load: Functional, modes: FloatArray) -> FloatArray:
        return np.einsum("ncv,nkcv->nk", apply_to_rows(load.basis.nodes.T, load.values), modes)

    def _combination(
        self, factors: FloatArray, points: FloatArray, modes: FloatArray
    ) -> FloatArray:
        at_vertices = np.einsum("nk,nkcv->ncv", factors[self.parts[self.mesh.owned]], modes)
        return apply_to_rows(points, at_vertices)

    def _refusal(self, load: Functional, part: int, residual: FloatArray) -> str:
        mesh, affine = self.mesh, self.motions.affine
        resultants = self._by_part(self._pair(load, self._at(mesh.owned)))[part]
        free, turns = self.combinations[part], affine[:, :, 1:].any(axis=(1, 2))
        slides = np.isclose(np.diag(free @ np.linalg.pinv(free)), 1) & ~turns
        forces = np.abs(resultants) * slides
        if forces.max() > _IMBALANCE * np.abs(resultants).max() or not turns.any():
            motion = int(forces.argmax())
            size = f"{resultants[motion]:.6g} net"
        else:
            # The axis is the free motion's own, which need not pass through the centre.
            mix = free @ residual[part]
            motion = int((np.abs(mix) * turns).argmax())
            size = f"a net moment of {mix @ resultants / mix[motion] * self.radii[part]:.6g}"
        first = mesh.ids[mesh.owned] == self.first_ids[part]
        point = global_sum(mesh.comm, mesh.cells.centres()[mesh.owned][first].sum(axis=0))
        where = "the mesh" if len(self.counts) == 1 else f"the part at {format_point(point)}"
        return (
            f"{where} cannot bear its load: nothing holds it against {self.motions.names[motion]}, "
            f"and the load is not balanced ({size}). {self.motions.advice}"
        )
