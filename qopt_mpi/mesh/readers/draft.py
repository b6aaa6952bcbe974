"""Collect nodes, elements and groups as a file lists them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import FloatArray, IntArray, compact
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.orders import VTK, Layout, Order, find_layout
from qopt_mpi.mesh.readers.scan import Rows, damaged, ends_in_number, listed, whole
from qopt_mpi.mesh.readers.shapes import DIMENSION, SIDES, Shape

NONE: IntArray = np.zeros(0, np.int64)
_SIDE_SHAPES = {1: Shape.POINT, 2: Shape.LINE, 3: Shape.TRIANGLE, 4: Shape.QUADRILATERAL}


class Numbering:
    """Finds items by the numbers that a file gives them."""

    def __init__(self, numbers: IntArray, what: str) -> None:
        self.what = what
        self.order = np.argsort(numbers, kind="stable")
        self.sorted = numbers[self.order]
        steps = np.diff(self.sorted)
        if (steps == 0).any():
            raise InputError(
                f"{what} {self.sorted[1:][steps == 0][0]} is defined twice; renumber the {what}s"
            )
        self.gapless = bool((steps == 1).all())
        self.in_order = self.gapless and np.array_equal(self.sorted, numbers)

    def search(self, wanted: IntArray) -> IntArray:
        """The positions of the wanted numbers; -1 where there is none."""
        if not len(self.order):
            return np.full(wanted.shape, -1)
        if self.in_order and wanted.size:
            low, high = self.sorted[[0, -1]]
            if low <= wanted.min() and wanted.max() <= high:
                return wanted - low
        place = wanted - self.sorted[0] if self.gapless else np.searchsorted(self.sorted, wanted)
        place = place.clip(0, len(self.order) - 1)
        return np.where(self.sorted[place] == wanted, self.order[place], -1)

    def find(self, wanted: IntArray) -> IntArray:
        """The positions of the wanted numbers, which must all exist."""
        found = self.search(wanted)
        if (found < 0).any():
            raise damaged(f"{self.what} {wanted[found < 0][0]} is used but not defined")
        return found

    def between(self, first: int, last: int) -> IntArray:
        """The numbers that exist from the first to the last."""
        return self.sorted[
            self.sorted.searchsorted(first) : self.sorted.searchsorted(last, "right")
        ]


def by_tag(tags: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Each distinct tag, with the ascending positions that have it."""
    order = np.argsort(tags, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(tags[order])) + 1):
        if len(part):
            yield int(tags[part[0]]), part


def joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [NONE])


class Draft:
    """A mesh being read. Elements of all dimensions are indexed in the order they are added.

    Attributes:
        labels: The index of each group, by its name and number.
        members: Pairs of group indices and elements.
        skins: Pairs of group indices and the cells whose outer faces belong to them.
        axisymmetric: Whether the file calls its 2D elements so.
        in_pieces: Whether the file repeats nodes where one mesh was cut into pieces.
        open_ended: Whether the file stops in a list of elements that has no count or end mark.
    """

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.n_nodes = 0
        self.n_elements = 0
        self.labels: dict[tuple[str | None, int | None], int] = {}
        self.members: list[tuple[IntArray, IntArray]] = []
        self.skins: list[tuple[IntArray, IntArray]] = []
        self.axisymmetric = self.in_pieces = self.open_ended = False
        self._points: list[FloatArray] = []
        self._numbers: list[IntArray] = []
        self._blocks: dict[Layout, tuple[list[IntArray], list[IntArray]]] = {}

    def add_nodes(self, points: NDArray[Any], numbers: NDArray[Any] | int) -> None:
        """Add points, shape (n, 1 to 3), with their numbers or the first of consecutive ones."""
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise damaged("nodes must have 1 to 3 coordinates")
        if isinstance(numbers, int):
            numbers = numbers + np.arange(len(points))
        if len(numbers) != len(points):
            raise damaged("the nodes and their numbers differ in count")
        padded = np.zeros((len(points), 3))
        padded[:, : points.shape[1]] = points
        self.n_nodes += len(points)
        self._points.append(padded)
        self._numbers.append(whole(numbers))

    def add_elements(
        self,
        shapes: int | IntArray,
        nodes: NDArray[Any] | Rows,
        order: Order = VTK,
        degrees: int | IntArray = 2,
    ) -> IntArray:
        """Add elements, each a row of node numbers; return their indices.

        `degrees` matters only where a row has more nodes than corners.
        """
        elements = np.arange(self.n_elements, self.n_elements + len(nodes))
        self.n_elements += len(nodes)
        if not len(nodes):
            return elements
        if not isinstance(nodes, Rows) and np.ndim(shapes) == np.ndim(degrees) == 0:
            layout = find_layout(order, int(shapes), nodes.shape[1], int(degrees))
            self._add_block(layout, elements, nodes[:, : layout.width])
            return elements
        nodes = nodes if isinstance(nodes, Rows) else Rows.of(nodes)
        for kind, chosen in by_tag((nodes.counts * 64 + np.minimum(degrees, 63)) * 16 + shapes):
            layout = find_layout(order, kind % 16, kind // 1024, kind // 16 % 64)
            self._add_block(layout, elements[chosen], nodes[chosen].first(layout.width))
        return elements

    def _add_block(self, layout: Layout, elements: IntArray, nodes: NDArray[Any]) -> None:
        block = self._blocks.setdefault(layout, ([], []))
        block[0].append(elements)
        block[1].append(whole(nodes))

    def add_sides(
        self,
        elements: IntArray,
        sides: IntArray,
        table: Mapping[Shape, Sequence[Sequence[int]]] = SIDES,
    ) -> IntArray:
        """Add sides of elements, numbered from 1, as elements; return their indices."""
        added = np.full(len(elements), -1)
        for layout, indices, nodes in self.blocks() if len(elements) else ():
            rows = np.searchsorted(indices, elements).clip(max=len(indices) - 1)
            within = indices[rows] == elements
            for number, side in enumerate(table.get(layout.shape, ()), 1):
                chosen = np.flatnonzero(within & (sides == number))
                corners = nodes[rows[chosen, None], [layout.corners[corner] for corner in side]]
                added[chosen] = self.add_elements(_SIDE_SHAPES[len(side)], corners)
        if (added < 0).any():
            raise damaged(f"a group names a side {sides[added < 0][0]}, which its element lacks")
        return added

    def group(self, name: str | None, number: int | None) -> int:
        """The index of a group, which may be new."""
        return self.labels.setdefault((name or None, number), len(self.labels))

    def add_group(self, name: str | None, number: int | None, elements: IntArray) -> None:
        """Put elements into a group."""
        self.members.append((np.full(len(elements), self.group(name, number)), elements))

    def add_node_set(self, name: str | None, number: int | None, nodes: NDArray[Any]) -> None:
        """Put nodes, given by their numbers, into a group."""
        self.add_group(name, number, self.add_elements(Shape.POINT, nodes.reshape(-1, 1)))

    def add_tags(
        self, elements: IntArray, tags: IntArray, names: Mapping[int, str] | None = None
    ) -> None:
        """Group elements by a number each. 0 means no group if no element has another."""
        if len(tags) != len(elements):
            raise damaged("the elements and their tags differ in count")
        if names or tags.any():
            index, count = compact(tags)
            distinct = np.zeros(count, np.int64)
            distinct[index] = tags
            groups = [self.group((names or {}).get(tag), tag) for tag in distinct.tolist()]
            self.members.append((np.array(groups, np.int64)[index], elements))

    def add_node_tags(self, nodes: NDArray[Any], tags: NDArray[Any]) -> None:
        """Group nodes by a number each, where that is whole and not 0."""
        if len(tags) == len(nodes) and (np.abs(tags) < 2**53).all() and not (tags % 1).any():
            points = self.add_elements(Shape.POINT, nodes[tags != 0, None])
            self.add_tags(points, whole(tags[tags != 0]))

    def note_cut(self, sign: str) -> None:
        """Warn, once, of a sign that the file is not whole."""
        if not any("may be truncated" in note for note in self.notes):
            self.notes.append(
                f"{sign}, so it may be truncated (cut short): compare the counts and tags with "
                "those in your mesher."
            )

    def note_open_end(self, text: bytes) -> None:
        """Warn if a file of a format with no end mark stops in a number."""
        if ends_in_number(text):
            self.note_cut("A file ends in a number, with no line end")

    def note_gap(self, numbers: IntArray) -> None:
        """Warn if a format without counts numbers its elements in a row, but for one short run."""
        span = int(numbers.max()) - int(numbers.min()) + 1 if len(numbers) else 0
        if 0 < span - len(numbers) <= min(len(numbers) // 8, 100):
            lost = np.setdiff1d(np.arange(numbers.min(), numbers.max()), numbers)
            if len(lost) == 1:
                self.note_cut(f"The file lacks element {lost[0]}, and no other")
            # A second block often starts at a round number.
            elif lost[-1] - lost[0] < len(lost) and (lost[-1] + 1) % 10 > 1:
                self.note_cut(f"The file lacks the elements {lost[0]} to {lost[-1]}, and no others")

    def note_unknown(self, what: str, words: Sequence[str]) -> None:
        """Warn of parts of the file that may have held cells or tags."""
        if words:
            self.notes.append(
                f"Unknown {what} were left out: {listed(words)}. Check that no cell or tag is "
                "missing."
            )

    def choose(self, names: Sequence[str], name: str | None) -> int:
        """Which of a file's meshes to read: the named one, or else the first with a note."""
        if name is not None and name not in names:
            raise InputError(f"the file has no mesh named {name!r}; it has {listed(names, 30)}")
        if name is None and len(names) > 1:
            self.notes.append(
                f"The file holds {len(names)} meshes, of which only {names[0]} was read. "
                f"mesh.name chooses another: {listed(names[1:], 30)}."
            )
        return 0 if name is None else names.index(name)

    def points(self) -> FloatArray:
        """All nodes so far, shape (n, 3)."""
        return joined(self._points) if self._points else np.zeros((0, 3))

    def numbers(self) -> IntArray:
        """The numbers of all nodes so far."""
        return joined(self._numbers)

    def blocks(self) -> list[tuple[Layout, IntArray, IntArray]]:
        """The elements so far, by layout: their ascending indices, and their node numbers."""
        for elements, nodes in self._blocks.values():
            elements[:], nodes[:] = [joined(elements)], [joined(nodes)]
        return [(layout, parts[0][0], parts[1][0]) for layout, parts in self._blocks.items()]

    def dimension(self) -> int:
        """The highest dimension of an element so far."""
        return max((int(DIMENSION[layout.shape]) for layout in self._blocks), default=0)
