"""The coefficients of each cell. Collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray, chunks
from qopt_mpi.case import MaterialSpec
from qopt_mpi.case.moduli import Modulus
from qopt_mpi.driver.selection import Notes, anywhere, select_cells
from qopt_mpi.errors import InputError
from qopt_mpi.fem.coefficient import Coefficient, bounds, inward
from qopt_mpi.mesh.mesh import Mesh, Selection
from qopt_mpi.parallel import global_max, global_sum, together
from qopt_mpi.reference import simplex_rule

Table = Mapping[str, float | Modulus]

# For the regions that leave a key out. Any other key is then unknown, nan.
_DEFAULTS = {"reaction": 0.0, "ambient": 0.0, "capacity": 1.0, "foundation": 0.0}
_ISOTROPIC = ("mu", "lambda", "lambda_z")


def materials(
    spec: MaterialSpec, mesh: Mesh, degree: int, notes: Notes = None
) -> tuple[dict[str, Coefficient], IntArray]:
    """The coefficients, and a number for each local cell that is equal where the material is."""
    given = [spec.default or {}, *spec.regions.values()]
    numbers: dict[tuple[object, ...], int] = {}
    kinds = np.array([numbers.setdefault(_identity(table), len(numbers)) for table in given])
    tables = [given[first] for first in np.unique(kinds, return_index=True)[1]]
    which = kinds[_regions(spec, mesh, kinds, notes)]
    names = dict.fromkeys(name for table in tables for name in table)
    if "stiffness" in names:
        names = {name: None for name in names if name not in _ISOTROPIC}
    with together(mesh.comm):
        sampled = {name: _Piecewise(name, tables, which, mesh).sampled(degree) for name in names}
    # A formula that jumps only between cells is as good as regions, and as fast.
    found, regions = {}, which
    for name, (coefficient, spread) in sampled.items():
        varies = coefficient.varies and global_max(mesh.comm, spread) > 1e-13
        found[name] = coefficient if varies else coefficient.frozen()
        if coefficient.varies and not varies:
            regions = _split(regions, coefficient.by_cell)
    return found, regions


def _identity(table: Table) -> tuple[object, ...]:
    def plain(item: float | Modulus) -> object:
        if isinstance(item, Modulus):
            return tuple(
                repr(getattr(v, "program", v) or v) + repr(getattr(v, "functions", ""))
                for v in item.given.values()
            )
        return item if item == item else None

    return tuple((name, plain(item)) for name, item in table.items())


def _split(regions: IntArray, values: FloatArray) -> IntArray:
    """Regions, cut further where these values by cell differ by more than rounding."""
    rows = np.vstack([regions, values.reshape(-1, len(regions)).astype(np.float32)])
    return np.unique(rows, axis=1, return_inverse=True)[1].ravel() if len(regions) else regions


def _regions(spec: MaterialSpec, mesh: Mesh, kinds: IntArray, notes: Notes) -> IntArray:
    """For each local cell its region, counted from 1, or 0 for none."""
    tags, names = mesh.cell_tags, [*spec.regions]
    places, labels = tags.labels_of(names)
    present = global_max(mesh.comm, np.bincount(mesh.cells.labels, minlength=tags.n_labels)) > 0
    places, labels = places[present[labels]], labels[present[labels]]
    # What is left is "all", or an error.
    for place in np.setdiff1d(np.arange(len(names)), places)[:2]:
        select_cells(mesh, (names[place],), f"material.regions.{names[place]}", notes)
        every = np.flatnonzero(present)
        places, labels = np.append(places, np.full(len(every), place)), np.append(labels, every)
    by_label = np.zeros(tags.n_labels, np.intp)
    by_label[labels] = places + 1
    clash = np.flatnonzero(kinds[by_label[labels]] != kinds[places + 1])
    if len(clash):
        first, second = places[clash[0]], by_label[labels[clash[0]]] - 1
        raise InputError(
            f"material.regions: {names[first]} and {names[second]} share cells but differ "
            "in material"
        )
    which = by_label[mesh.cells.labels]
    if spec.default is None and anywhere(mesh, which == 0):
        count = global_sum(mesh.comm, (which[mesh.owned] == 0).sum())
        raise InputError(
            f"material: {count} cells are in none of the regions; complete [material], or add "
            f"their region (the cell tags are: {tags.listing()})"
        )
    return which


@dataclass
class _Piecewise:
    """One coefficient of several materials, `which` of them in each local cell. Rank-local.

    If it is a matrix in one of them, it becomes one in all.
    """

    name: str
    tables: Sequence[Table]
    which: IntArray
    mesh: Mesh

    def __post_init__(self) -> None:
        dim, name = self.mesh.dim, self.name
        self.items = [table.get(name, _DEFAULTS.get(name, np.nan)) for table in self.tables]
        self.size = 0
        if any(isinstance(item, Modulus) and item.is_matrix for item in self.items):
            voigt = 3 * dim - 3 + self.mesh.axisymmetric
            self.size = {"conductivity": dim, "rigidity": 3, "stiffness": voigt}[name]
        self.varying = np.array([self._varies(k) for k in range(len(self.tables))])
        if self.size:
            point = np.zeros((dim, 1))
            rows = [
                np.zeros((self.size, self.size, 1)) if varies else self._values(k, point, True)
                for k, varies in enumerate(self.varying)
            ]
            self.constants = np.concatenate(rows, axis=2)
        else:
            self.constants = np.array([0.0 if isinstance(v, Modulus) else v for v in self.items])

    def sampled(self, degree: int) -> tuple[Coefficient, float]:
        """The coefficient, checked, and how much it varies in a cell, relative to its size."""
        mesh, by_cell = self.mesh, self.constants.take(self.which, axis=-1)
        if not self.varying.any():
            return Coefficient(by_cell), 0.0
        rule, corners = simplex_rule(mesh.dim, 2 * degree), np.eye(mesh.dim + 1)
        points, spread = np.vstack([rule.points, inward(corners)]), 0.0
        low, high = np.ones((2, mesh.n_local))
        for part in chunks(mesh.n_local, len(points) * max(self.size**2, 1)):
            values = self(part, points, True)
            by_cell[..., part] = mean = rule.weights @ values[..., : len(rule.weights), :]
            least, most = bounds(values, mean)
            low[part], high[part] = least[: len(rule.weights)].min(axis=0), most.max(axis=0)
            change = np.abs(values - mean[..., None, :]).reshape(-1, values.shape[-1]).max(axis=0)
            size = np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)
            spread = max(spread, np.nanmax(change / np.maximum(size, 1e-300), initial=0.0))
        return Coefficient(by_cell, self, low, high), spread

    def __call__(self, cells: Selection, points: FloatArray, check: bool = False) -> FloatArray:
        x, which = self.mesh.points(cells, points), self.which[cells]
        present = np.unique(which[self.varying[which]])
        if len(present) == 1 and (which == present[0]).all():
            return self._values(present[0], x, check)
        found = np.repeat(self.constants.take(which, axis=-1)[..., None, :], len(points), axis=-2)
        for k in present:
            found[..., which == k] = self._values(k, x[..., which == k], check)
        return found

    def _sources(self, k: int) -> list[float | Modulus]:
        """Material k's own coefficient, or the isotropic ones that make up its matrix."""
        item, table = self.items[k], self.tables[k]
        if not self.size or not table or (isinstance(item, Modulus) and item.is_matrix):
            return [item]
        names = {"stiffness": ("mu", "lambda"), "rigidity": ("rigidity", "poisson")}
        return [table[name] for name in names.get(self.name, (self.name,))]

    def _varies(self, k: int) -> bool:
        return any(isinstance(item, Modulus) and item.varies for item in self._sources(k))

    def _values(self, k: int, x: FloatArray, check: bool) -> FloatArray:
        first, *others = (
            item(x, self.size, check) if isinstance(item, Modulus) else np.full(x.shape[1:], item)
            for item in self._sources(k)
        )
        if not self.size or first.ndim > x.ndim - 1:
            return first
        if not others:
            return np.multiply.outer(np.eye(self.size), first)
        mu, lame = first, others[0]
        if self.name == "rigidity":
            mu, lame = first * (1 - others[0]) / 2, first * others[0]
        normal = np.arange(self.size) < (2 if self.size == 3 else 3)
        outer = np.multiply.outer
        return outer(np.diag(1.0 + normal), mu) + outer(np.outer(normal, normal), lame)
