"""Averaging over the cells at a node. Rank-local; complete at the nodes of owned cells."""

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, apply_to_rows, first_places, sum_by_label
from qopt_mpi.fem.fields import Field
from qopt_mpi.mesh.mesh import Mesh
from qopt_mpi.mesh.nodes import Nodes, shared_nodes


class NodeAverage:
    """The mean weighted by a coefficient ("mean"), or the first cell of its largest ("first").

    Args:
        on_faces: What each side adds to its cell's coefficient at its nodes; (n_local, dim + 1).
    """

    def __init__(
        self,
        mesh: Mesh,
        nodes: Nodes,
        coefficient: FloatArray,
        averaging: str,
        on_faces: FloatArray | None = None,
    ) -> None:
        self.nodes, size = nodes, nodes.basis.size
        weights = np.repeat(coefficient, size).reshape(nodes.labels.shape)
        if on_faces is not None:
            weights += on_faces @ (nodes.basis.indices == 0).T
        if averaging == "first":
            order = np.lexsort((np.repeat(mesh.ids, size), -weights.ravel()))
            weights = np.zeros(nodes.labels.shape)
            weights.reshape(-1)[order[first_places(nodes.labels.take(order), nodes.count)]] = 1
        else:
            weights /= self.total(weights[:, None])[:, 0].take(nodes.labels)
        self.weights = weights[:, None]

    def total(self, values: FloatArray) -> FloatArray:
        """Sum values by cell, (n_local, c, m), at the nodes; shape (n_nodes, c)."""
        return sum_by_label(self.nodes.labels, values, self.nodes.count)

    def by_cell(self, values: FloatArray, cells: slice = slice(None)) -> FloatArray:
        """The transpose of `total`: values at the nodes as each cell sees them."""
        return values.take(self.nodes.labels[cells], axis=0).swapaxes(1, 2)

    def __call__(self, values: FloatArray) -> FloatArray:
        """Average values by cell, (n_local, c, m), at the nodes; shape (n_nodes, c)."""
        return self.total(values * self.weights)

    def transpose(self, values: FloatArray, cells: slice = slice(None)) -> FloatArray:
        """Share values at the nodes, (n_nodes, c), among their cells; shape (n_local, c, m)."""
        return self.by_cell(values, cells) * self.weights[cells]


def recovered(field: Field, regions: IntArray) -> Field:
    """A field with ghosts, made continuous within each region by the mean at its nodes."""
    mesh = field.mesh
    joined = regions[:, None] == mesh.across(regions)
    nodes = shared_nodes(mesh, max(field.basis.degree, 1), joined)
    average = NodeAverage(mesh, nodes, np.ones(mesh.n_local), "mean")
    values = apply_to_rows(field.basis.values(nodes.basis.nodes), field.coefficients)
    return Field(mesh, nodes.basis, average.by_cell(average(values), mesh.owned))
