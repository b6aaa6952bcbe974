"""The smoother into continuous functions, for each component of a broken polynomial."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import BoolArray, FloatArray, apply_to_rows, chunks, zeros
from qopt_mpi.fem.averaging import NodeAverage
from qopt_mpi.fem.essential import DirichletNodes, Prescribed
from qopt_mpi.fem.fields import Field, Functional
from qopt_mpi.fem.measure import weight_degree
from qopt_mpi.fem.normals import Normals
from qopt_mpi.fem.penalty import own_share
from qopt_mpi.jit.compiler import LANES, compiled
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes
from qopt_mpi.parallel import global_max, global_min
from qopt_mpi.smoothers.bubbles import local_smoother


class NodalSmoother:
    """E = A + B(Id - A) of `bubbles`, on a mesh. Building one is collective.

    Args:
        nodes: Those of the broken polynomials' degree.
        coefficient: κ by cell, which weights the averages at nodes and on faces.
        essential: The faces and components where Eσ is held, shape (n_local, dim + 1, c).
        data: The values there.
        exact_means: Whether the space itself has the right moments on essential faces, as
            Crouzeix-Raviart has. Their bubbles then follow σ, as those of natural faces do.
        normals: Further faces, where Eσ is held along these.
        sides: κ by side, if the averages on faces are not weighted by `coefficient`.
        pull: What convection or a spring on each side adds to the weights at its nodes.
    """

    def __init__(
        self,
        mesh: Mesh,
        nodes: Nodes,
        kind: str,
        averaging: str,
        coefficient: FloatArray,
        essential: BoolArray,
        data: Sequence[Prescribed],
        exact_means: bool = False,
        normals: Normals | None = None,
        sides: FloatArray | None = None,
        pull: FloatArray | None = None,
    ) -> None:
        self.mesh, self.broken, self.exact_means = mesh, nodes.basis, exact_means
        self.local = local_smoother(mesh.dim, nodes.basis.degree, kind, weight_degree(mesh))
        self.basis, self.conserves_moments = self.local.basis, kind != "averaging"
        self.held = DirichletNodes(mesh, nodes, essential, normals)
        self.values = self.held.sample(data)
        self.average = NodeAverage(mesh, nodes, coefficient, averaging, pull)
        # "first-order" averages at the vertices alone, so its other nodes get no column.
        self.averaged = self.local.averaged
        if kind == "first-order":
            self.averaged = self.averaged @ np.eye(self.broken.size)[self.broken.vertex_nodes]
        self.share = own_share(mesh, coefficient if sides is None else sides)
        # On a held side the data take the place of σ's trace, but for any free directions.
        self._held_share = self.share[self.held.cells, self.held.faces][:, None, None]
        is_partial = normals is not None or not self.held.chosen.all()
        self._is_partial = not exact_means and global_max(mesh.comm, int(is_partial))
        if not exact_means:
            self.share[self.held.cells, self.held.faces] = 0

    def apply(self, field: Field, boundary_values: bool = False) -> Field:
        mesh, held, local = self.mesh, self.held, self.local
        at_nodes = held.release(self.average(field.coefficients))
        traces = self._by_side(field.coefficients.take(self.broken.face_nodes.ravel(), axis=2))
        on_held = traces[held.cells, held.faces]
        traces = np.ascontiguousarray(traces * self.share[..., None, None])
        if self._is_partial:
            traces[held.cells, held.faces] = self._held_share * (on_held - held.project(on_held))
        if boundary_values:
            at_nodes += held.average(self.values)
            if not self.exact_means:
                traces[held.cells, held.faces] += self._held_share * self.values
        result = np.empty((mesh.n_owned, traces.shape[2], self.basis.size))
        for part in chunks(mesh.n_owned, result[:1].size):
            result[part] = (
                apply_to_rows(local.faces, self._by_cell(self._both_sides(traces, part)))
                + apply_to_rows(self.averaged, self.average.by_cell(at_nodes, part))
                + apply_to_rows(local.own, field.coefficients[part])
            )
        return Field(mesh, self.basis, result)

    def transpose(self, moments: Functional) -> Functional:
        held, found = self.held, self._compiled_transpose(moments)
        found = self._transpose(moments) if found is None else found
        if self._is_partial:
            on_held, mine = self._on_held(moments), held.cells < self.mesh.n_owned
            free = (on_held - held.project(on_held))[mine].swapaxes(1, 2)
            places = held.cells[mine, None], self.broken.face_nodes[held.faces[mine]]
            np.add.at(found.swapaxes(1, 2), places, free)
        return Functional(self.mesh, self.broken, found)

    def _transpose(self, moments: Functional) -> FloatArray:
        """The values of `transpose`, but for the traces on held sides. Collective."""
        mesh, local = self.mesh, self.local
        at_nodes = self.held.release(self._at_nodes(moments))
        on_faces = np.ascontiguousarray(self._by_side(self._pulled(local.faces, moments)))
        traces = np.eye(self.broken.size)[self.broken.face_nodes.ravel()]
        result = apply_to_rows(local.own.T, moments.values)
        for part in chunks(mesh.n_owned, on_faces[:1].size):
            shares = self._both_sides(on_faces, part) * self.share[part, :, None, None]
            result[part] += apply_to_rows(traces.T, self._by_cell(shares))
            result[part] += self.average.transpose(at_nodes, part)
        return result

    def held_load(self, moments: Functional) -> FloatArray:
        """The load that goes straight into each essential face, (n_owned, dim + 1, c). Collective.

        It is <f, 1 - E1>, shared out as the boundary values enter the smoothed solution.
        """
        mesh, held = self.mesh, self.held
        totals = zeros((mesh.n_local, mesh.dim + 1, moments.values.shape[1]))
        totals[held.cells, held.faces] = held.transpose(self._at_nodes(moments)).sum(axis=2)
        if not self.exact_means:
            totals[held.cells, held.faces] += held.project(self._on_held(moments)).sum(axis=2)
        return totals[mesh.owned]

    def _on_held(self, moments: Functional) -> FloatArray:
        """The functional's dependence on the traces of the owned held sides. Collective."""
        mesh, held = self.mesh, self.held
        bubbles = self.local.faces.reshape(self.basis.size, mesh.dim + 1, -1)
        ghosts, found = mesh.halo.fetch(moments.values), np.zeros(self.values.shape)
        for sides in (
            held.cells * (mesh.dim + 1) + held.faces,
            mesh.opposite[held.cells, held.faces],
        ):
            cells, faces = np.divmod(sides, mesh.dim + 1)
            for values, rows in (
                (moments.values[mesh.owned], cells),
                (ghosts, cells - mesh.n_owned),
            ):
                for face in range(mesh.dim + 1):
                    chosen = np.flatnonzero((faces == face) & (rows >= 0) & (rows < len(values)))
                    found[chosen] += values[rows[chosen]] @ bubbles[:, face]
        return found * self._held_share

    def _compiled_transpose(self, moments: Functional) -> FloatArray | None:
        """The values of `transpose`, if the mesh is large and there is a C compiler. Collective."""
        mesh, nodes, on_face = self.mesh, self.average.nodes, self.broken.face_nodes
        table = np.hstack([self.local.own, self.averaged, self.local.faces])
        table = np.ascontiguousarray(np.pad(table, ((0, 0), (0, -table.shape[1] % LANES))))
        c, n = moments.values.shape[1], self.broken.size
        if not global_min(mesh.comm, int(nodes.labels.dtype == mesh.opposite.dtype == np.int32)):
            return None
        sizes = {"DIM": mesh.dim, "C": c, "N": n, "M": len(table), "K": on_face.shape[1]}
        sizes |= {"W": LANES, "WIDTH": table.shape[1] // LANES}
        source = Path(__file__).with_suffix(".c")
        library = compiled(mesh.comm, mesh.n_global * c * n, source, ON_FACE=on_face, **sizes)
        if library is None:
            return None
        result, at_nodes = zeros((mesh.n_owned, c, n)), zeros((nodes.count, c))
        given = (moments.values, mesh.halo.fetch(moments.values), table, nodes.labels)
        given_and_faces = map(np.ascontiguousarray, (*given, mesh.opposite, self.share))
        library.pull(mesh.n_owned, mesh.n_local, *given_and_faces, at_nodes, result)
        at_nodes = self.held.release(at_nodes)
        library.share_out(mesh.n_owned, nodes.labels, self.average.weights, at_nodes, result)
        return result

    def _pulled(self, matrix: FloatArray, moments: Functional) -> FloatArray:
        """The moments of the functions in a matrix's columns, on all local cells. Collective."""
        values = np.empty((self.mesh.n_local, moments.values.shape[1], matrix.shape[1]))
        owned = values[self.mesh.owned].reshape(-1, matrix.shape[1])
        np.matmul(moments.values.reshape(-1, len(matrix)), matrix, out=owned)
        return self.mesh.halo.update(values)

    def _at_nodes(self, moments: Functional) -> FloatArray:
        return self.average.total(self._pulled(self.averaged, moments))

    def _by_side(self, values: FloatArray) -> FloatArray:
        """(n, c, all face nodes) to (n, dim + 1, c, nodes a face)."""
        return values.reshape(*values.shape[:2], *self.broken.face_nodes.shape).swapaxes(1, 2)

    def _by_cell(self, values: FloatArray) -> FloatArray:
        return values.swapaxes(1, 2).reshape(
            len(values), values.shape[2], self.broken.face_nodes.size
        )

    def _both_sides(self, values: FloatArray, cells: slice) -> FloatArray:
        """The sum of both sides' values on the faces of some owned cells."""
        opposite = self.mesh.opposite[cells]
        sums = values.reshape(-1, *values.shape[2:]).take(opposite, axis=0)
        sums[np.nonzero(opposite < 0)] = 0
        sums += values[cells]
        return sums
