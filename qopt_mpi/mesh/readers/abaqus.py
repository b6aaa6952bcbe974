"""Abaqus and CalculiX input files: flat, or with parts and their instances."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import NONE, Draft, Numbering, joined
from qopt_mpi.mesh.readers.includes import expand
from qopt_mpi.mesh.readers.keywords import INCLUDE, Keyword, keywords_of, position, structure
from qopt_mpi.mesh.readers.orders import ABAQUS
from qopt_mpi.mesh.readers.scan import Allowance, damaged, decode, listed, numbers, rows
from qopt_mpi.mesh.readers.shapes import CORNERS, DIMENSION, Shape, unknown_type

_FAMILIES = (  # the number in the type's name counts its nodes
    (
        r"(?:C|DC|DCC|AC|EC|EMC|FC|Q|QC|COH|GK)3D|SC|CSS",
        dict.fromkeys((4, 10), Shape.TETRAHEDRON)
        | dict.fromkeys((8, 20, 27), Shape.HEXAHEDRON)
        | dict.fromkeys((6, 15), Shape.PRISM)
        | {5: Shape.PYRAMID},
    ),
    (
        r"CPE|CPS|CPEG|(?:C|CG|DC|AC|COH)AX|(?:DC|DCC|AC|EMC|COH)2D|(?:M|R|F|SFM)3D|DS|S|STRI",
        dict.fromkeys((3, 6), Shape.TRIANGLE) | dict.fromkeys((4, 8, 9), Shape.QUADRILATERAL),
    ),
    (r"(?:T|R|RB)[23]D|DCC?1D|AC1D|RAX", dict.fromkeys((2, 3), Shape.LINE)),
)
_NO_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT")
_SHELL = re.compile(r"(?:M|R|F|SFM)3D|D?S\d|STRI")
_AXISYMMETRIC = re.compile(r"(?:C|CG|DC|AC|COH)AX")
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_LISTS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
_NUMBERED_SIDE = re.compile(rb"\n[ \t]*(\d+)[ \t]*,[ \t]*([A-Za-z]\w{0,3})[ \t,]*(?=\n|$)")


@dataclass
class _Sets:
    """The nodes or the elements of a scope, and its sets of them, as the draft knows them."""

    numbering: Numbering
    first: int
    instances: dict[str, "_Sets"]
    allowance: Allowance
    parts: dict[str, list[IntArray]] = field(default_factory=dict)
    shown: dict[str, str] = field(default_factory=dict)  # spelling of the sets that are groups
    absent: int = 0  # numbers in sets that nothing has

    def numbered(self, wanted: IntArray) -> IntArray:
        """Sets may list numbers that nothing has."""
        found = self.numbering.search(wanted)
        return self.first + found[found >= 0]

    def named(self, label: str) -> IntArray | None:
        """The members of a set or number, which may follow an instance's name and a dot."""
        key = label.upper().replace('"', "")
        if key in self.parts:
            if len(self.parts[key]) > 1:
                self.parts[key] = [np.unique(joined(self.parts[key]))]
            self.allowance.spend(self.parts[key][0].nbytes)
            return self.parts[key][0]
        if key.isdigit():
            return self.numbered(np.array([int(key)]))
        instance, _, rest = key.partition(".")
        return self.instances[instance].named(rest) if instance in self.instances else None

    def required(self, label: str) -> IntArray:
        members = self.named(label)
        if members is None:
            raise damaged(f"the {self.numbering.what} set {label!r} is used but not defined")
        return members

    def add(self, label: str, members: IntArray, internal: bool = False) -> None:
        self.parts.setdefault(label.upper(), []).append(members)
        if not internal:
            self.shown.setdefault(label.upper(), label)

    def listed_by(self, keyword: Keyword) -> IntArray:
        """What the data of *NSET or *ELSET names."""
        sets = self
        if instance := keyword.options.get("INSTANCE"):
            if instance.upper() not in self.instances:
                raise damaged(f"the instance {instance!r} is used but not defined")
            sets = self.instances[instance.upper()]
        parts = []
        if "GENERATE" in keyword.options:
            for line in keyword.values.splitlines():
                if values := numbers(line, np.int64).tolist():
                    start, stop, step = [*values, 1][:3]
                    within = sets.numbering.between(start, stop)
                    self.allowance.spend(within.nbytes // max(step, 1))
                    parts.append(sets.numbered(within[(within - start) % (step or 1) == 0]))
        elif re.search(rb"[^\d\s,]", keyword.data):
            words = set(re.findall(rb'(?:"[^"\n]*"|[^,\n])+', keyword.data))
            parts += [sets.required(label) for label in map(decode, words) if label]
        else:
            wanted = numbers(keyword.data.replace(b",", b" "), np.int64)
            parts.append(sets.numbered(wanted))
            sets.absent += np.count_nonzero(wanted) - len(parts[-1])
        return joined(parts)


@dataclass
class _Scope:
    """An instance, or the model around the instances.

    Attributes:
        surfaces: The name of a surface, the word for a side, and the elements that have it.
    """

    name: str
    nodes: _Sets
    elements: _Sets
    surfaces: list[tuple[str, str, IntArray]] = field(default_factory=list)


class _Model:
    """Adds one scope after the other to a draft, whose nodes count from 1."""

    def __init__(self, size: int) -> None:
        self.draft = Draft()
        self.allowance = Allowance(size)
        self.scopes: list[_Scope] = []
        self.types: list[tuple[int, bool, int]] = []  # of each block: dimension, shell, length
        self.unused = 0
        self.skipped: list[str] = []

    def add_scope(self, name: str, keywords: list[Keyword], instances: dict[str, _Scope]) -> _Scope:
        """Add nodes and elements, and collect the sets and surfaces."""
        draft = self.draft
        self.allowance.spend(sum(len(keyword.data) + 100 for keyword in keywords))
        node_labels, points = _nodes(keywords)
        inner = {key: scope.nodes for key, scope in instances.items()}
        numbering = Numbering(joined(list(node_labels.values())), "node")
        nodes = _Sets(numbering, draft.n_nodes + 1, inner, self.allowance)
        draft.add_nodes(points, nodes.first)
        first, used = draft.n_elements, np.zeros(len(points), bool)
        blocks = {
            place: self._add_elements(keyword, nodes, used)
            for place, keyword in enumerate(keywords)
            if keyword.name == "ELEMENT" and not _NO_EXTENT.match(keyword.option("TYPE").upper())
        }
        self.unused += np.count_nonzero(~used) if blocks else 0
        numbering = Numbering(joined([labels for labels, _ in blocks.values()]), "element")
        inner = {key: scope.elements for key, scope in instances.items()}
        scope = _Scope(name, nodes, _Sets(numbering, first, inner, self.allowance))
        for place, keyword in enumerate(keywords):
            internal = "INTERNAL" in keyword.options
            if keyword.name in ("ELEMENT", "ELSET") and (label := keyword.options.get("ELSET")):
                members = blocks.get(place, (NONE, NONE))[1]
                members = scope.elements.listed_by(keyword) if keyword.name == "ELSET" else members
                scope.elements.add(label, members, internal)
            elif keyword.name == "NODE" and (label := keyword.options.get("NSET")):
                nodes.add(label, nodes.numbered(node_labels[place]))
            elif keyword.name not in _LISTS and _is_element_type(keyword.options.get("TYPE", "")):
                raise damaged(f"found *{keyword.name[:24]} where *ELEMENT belongs")
        for keyword in keywords:
            self._use(scope, keyword)
        self.scopes.append(scope)
        return scope

    def _add_elements(
        self, keyword: Keyword, nodes: _Sets, used: np.ndarray
    ) -> tuple[IntArray, IntArray]:
        """Return their numbers in the file, and in the draft."""
        kind = keyword.option("TYPE").upper()
        shape, count = _element_type(kind)
        values = numbers(keyword.data.replace(b",", b" "), np.int64)
        if len(values) % (1 + count):
            raise damaged(f"an element of type {kind} lacks nodes")
        table = values.reshape(-1, 1 + count)
        given = table[:, 1:] != 0  # 0 leaves a second-order node out
        given[:, : CORNERS[shape]] = True
        found = nodes.numbering.find(table[:, 1:][given])
        used[found] = True
        connectivity = np.zeros(given.shape, np.int64)
        connectivity[given] = nodes.first + found
        self.types.append((DIMENSION[shape], bool(_SHELL.match(kind)), len(table)))
        self.draft.axisymmetric |= bool(_AXISYMMETRIC.match(kind))
        return table[:, 0], self.draft.add_elements(shape, connectivity, ABAQUS)

    def _use(self, scope: _Scope, keyword: Keyword) -> None:
        """Act on a keyword that refers to sets. An internal set is shown if it marks something."""
        label = keyword.options.get("ELSET", "")
        if keyword.name.endswith(" SECTION") and label.upper() in scope.elements.parts:
            scope.elements.shown.setdefault(label.upper(), label)
        elif keyword.name in ("BOUNDARY", "CLOAD", "CFLUX"):
            for label in map(decode, re.findall(rb"\n[ \t]*(_[^,\n]*)", keyword.data)):
                if label.upper() in scope.nodes.parts:
                    scope.nodes.shown.setdefault(label.upper(), label)
        elif keyword.name == "NSET" and (name := keyword.options.get("NSET")):
            try:
                members = self._nodes_of(scope, keyword)
            except InputError:  # no cell depends on it, and it may name what we leave out
                self.skipped.append(name)
            else:
                scope.nodes.add(name, members, "INTERNAL" in keyword.options)
        elif keyword.name == "SURFACE":
            self._surface(scope, keyword)

    def _nodes_of(self, scope: _Scope, keyword: Keyword) -> IntArray:
        if "ELSET" not in keyword.options:
            return scope.nodes.listed_by(keyword)
        elements, parts = scope.elements.required(keyword.option("ELSET")), []
        for _, indices, nodes in self.draft.blocks():
            rows = np.searchsorted(indices, elements).clip(max=len(indices) - 1)
            parts.append(nodes[rows[indices[rows] == elements]].ravel())
        return np.setdiff1d(joined(parts), [0])

    def _surface(self, scope: _Scope, keyword: Keyword) -> None:
        name, kind = keyword.option("NAME"), keyword.options.get("TYPE", "ELEMENT").upper()
        if kind not in ("ELEMENT", "NODE") or keyword.options.keys() & {"COMBINE", "CROP"}:
            self.skipped.append(name)
            return
        if kind == "NODE":
            firsts = re.findall(rb'\n[ \t]*((?:"[^"\n]*"|[^,\n])+)', keyword.data)
            members = Keyword("NSET", {"NSET": name}, b"\n".join(firsts))
            self._use(scope, members)
            return
        pairs = np.array(_NUMBERED_SIDE.findall(keyword.data), bytes).reshape(-1, 2)
        for word in np.unique(pairs[:, 1]):
            found = scope.elements.numbering.find(pairs[pairs[:, 1] == word, 0].astype(np.int64))
            scope.surfaces.append((name, decode(word).upper(), scope.elements.first + found))
        for line in dict.fromkeys(_NUMBERED_SIDE.sub(b"", keyword.data).splitlines()):
            label, word, *_ = [*map(decode, re.findall(rb'(?:"[^"]*"|[^,])+', line)), "", ""]
            if label:
                scope.surfaces.append((name, word.upper(), scope.elements.required(label)))

    def add_groups(self) -> None:
        """A name that several scopes use gets its instance's name in front."""
        draft, surfaces = self.draft, []
        users: dict[str, set[str]] = {}

        def full(scope: _Scope, name: str) -> str:
            return f"{scope.name}.{name}" if scope.name and len(users[name.upper()]) > 1 else name

        for scope in self.scopes:
            for key in [*scope.elements.shown, *(name.upper() for name, _, _ in scope.surfaces)]:
                users.setdefault(key, set()).add(scope.name)
        for scope in self.scopes:
            for key, name in scope.elements.shown.items():
                draft.add_group(full(scope, name), None, joined(scope.elements.parts[key]))
            spellings: dict[str, str] = {}
            for name, word, elements in scope.surfaces:
                group = draft.group(full(scope, spellings.setdefault(name.upper(), name)), None)
                surfaces.append((group, _side(name, word), elements))
        if surfaces:
            self._add_surfaces(surfaces)
        for scope in self.scopes:
            for key in scope.nodes.shown:
                users.setdefault(key, set()).add(scope.name)
        for scope in self.scopes:
            for key, name in scope.nodes.shown.items():
                draft.add_node_set(full(scope, name), None, joined(scope.nodes.parts[key]))
        if self.skipped:
            draft.notes.append(
                f"Left out, as they are no plain lists of nodes or sides: {listed(self.skipped)}."
            )

    def _add_surfaces(self, surfaces: list[tuple[int, tuple[str, int], IntArray]]) -> None:
        """CalculiX calls the bottom and top of a shell S1 and S2, and its edges S3 to S6."""
        groups, words, parts = zip(*surfaces, strict=True)
        counts, elements = [len(part) for part in parts], joined(parts)
        letters, sides = (np.repeat(column, counts) for column in zip(*words, strict=True))
        table = np.array(self.types, int).reshape(-1, 3)
        dims, shell, _ = table[np.searchsorted(np.cumsum(table[:, 2]), elements, "right")].T
        lower, stacked = dims < self.draft.dimension(), (shell == 1) & (letters == "S")
        entire = (
            (letters == "SPOS") | stacked & (sides <= 2) | (letters == "") & (lower | (shell == 1))
        )
        outer = ~entire & np.isin(letters, ("", "EDGE"))
        side, owners = ~entire & ~outer, np.repeat(groups, counts)
        elements = elements.copy()
        elements[side] = self.draft.add_sides(elements[side], (sides - 2 * stacked)[side])
        self.draft.members.append((owners[~outer], elements[~outer]))
        if outer.any():
            self.draft.skins.append((owners[outer], elements[outer]))


def companions(path: Path) -> list[Path]:
    """The included files."""
    return expand(path, INCLUDE)[1]


def read(path: Path, name: str | None = None) -> Draft:
    """Sets and surfaces become the groups. `name` chooses one instance in place of all."""
    text, included = expand(path, INCLUDE)
    keywords = keywords_of(text)
    outside, placed = structure(keywords)
    if len({label.upper() for label, _ in placed}) < len(placed):
        raise damaged("two instances have the same name")
    model = _Model(len(text))
    if name is not None:
        if not placed:
            raise InputError("the file has no parts or instances to choose from; remove mesh.name")
        labels = [name if label.upper() == name.upper() else label for label, _ in placed]
        model.add_scope(*placed[model.draft.choose(labels, name)], {})
        model.draft.notes.append(f"Only {name} was read, without the sets of the assembly.")
    else:
        instances = {label.upper(): model.add_scope(label, own, {}) for label, own in placed}
        model.add_scope("", outside, instances)
    model.add_groups()
    _note_cuts(model, keywords, text, bool(included))
    return model.draft


def _note_cuts(model: _Model, keywords: list[Keyword], text: bytes, included: bool) -> None:
    """The format has no counts and no end mark, so look for what a whole file would not do."""
    draft, last = model.draft, keywords[-1]
    names = {keyword.name for keyword in keywords}
    lengths = [
        len(line.replace(b",", b" ").split()) for line in last.data.strip().splitlines()[-2:]
    ]
    # Writers fill the lines of a set, so a short line is its last.
    full = not lengths or lengths[-1] >= (lengths[0] if len(lengths) > 1 else 8)
    if last.name in _LISTS:
        draft.note_open_end(text)
    if last.name == "ELEMENT" and lengths:
        draft.open_ended = True
    elif (
        last.name in _LISTS
        and "GENERATE" not in last.options
        and full
        and (not lengths or lengths[-1] > 3 or last.name == "NODE")
    ):
        draft.note_cut(f"The file stops in the list of *{last.name}, which has no end mark")
    elif last.name == "SURFACE" or (
        not text.endswith(b"\n") and not lengths and "END" not in last.name
    ):
        draft.note_cut(f"The file stops at *{last.name[:24]}, which has no end mark")
    elif b"Abaqus/CAE" in text[:500] and "PART" in names and "ASSEMBLY" not in names:
        draft.note_cut("The file has parts, but no assembly")
    ignored = any(_NO_EXTENT.match(each.options.get("TYPE", "").upper()) for each in keywords)
    if not ignored and any(scope.elements.absent > 0 for scope in model.scopes):
        draft.note_cut("The file has sets of elements that it does not define")
    for scope in () if ignored else model.scopes:
        draft.note_gap(scope.elements.numbering.sorted)
    if (included or last.name in _LISTS) and model.unused > max(3, draft.n_nodes // 50):
        draft.note_cut(f"The file has {model.unused} nodes that no element uses")


def _side(surface: str, word: str) -> tuple[str, int]:
    """The letters and the number; SPOS stands for either face of a shell, beam or plane element."""
    if found := re.fullmatch(r"(S|E|END)([1-6])", word):
        return found[1], int(found[2])
    if word not in ("", "EDGE", "SPOS", "SNEG", "SP", "SN"):
        raise damaged(f"the surface {surface!r} has a side {word!r}")
    return "SPOS" if word.startswith("S") else word, 0


def _nodes(keywords: list[Keyword]) -> tuple[dict[int, IntArray], FloatArray]:
    """The numbers that each keyword defines, and the points of all."""
    labels, blocks = {}, [np.zeros((0, 3))]
    for place, keyword in enumerate(keywords):
        cartesian = keyword.name != "NODE" or keyword.options.get("SYSTEM", "R").upper() == "R"
        if (keyword.name in _GENERATORS and keyword.data.strip()) or not cartesian:
            raise InputError(
                f"*{keyword.name} generates or transforms the mesh, which is not supported. "
                "Write the file with all its elements, and nodes in global Cartesian coordinates"
            )
        if keyword.name == "NODE":
            lines = rows(keyword.values)
            points = np.zeros((len(lines), 3))
            for axis in range(3):
                given = lines.counts > axis + 1
                points[given, axis] = lines.values[lines.starts[given] + axis + 1]
            labels[place] = lines.column(0)
            blocks.append(points)
    points = np.concatenate(blocks)
    for keyword in keywords:
        if keyword.name == "INSTANCE":
            points = position(points, keyword)
    return labels, points


def _is_element_type(name: str) -> bool:
    return any(re.fullmatch(rf"(?:{family})\d+[A-Z]*", name.upper()) for family, _ in _FAMILIES)


def _element_type(name: str) -> tuple[Shape, int]:
    """The shape and the number of nodes."""
    if name == "STRI65":
        return Shape.TRIANGLE, 6
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        return Shape.LINE, 3 if beam[1] == "2" else 2
    for family, shapes in _FAMILIES:
        if (found := re.match(rf"(?:{family})(\d+)", name)) and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1])
    raise unknown_type(name)
