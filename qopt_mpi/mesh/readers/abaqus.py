"""Abaqus and CalculiX input files: flat, or with parts and their instances."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.draft import Draft, Numbering
from qopt_mpi.mesh.readers.includes import expand
from qopt_mpi.mesh.readers.scan import (
    UNPACKED_BYTES,
    UNPACKED_RATIO,
    damaged,
    decode,
    numbers,
    rows,
)
from qopt_mpi.mesh.readers.shapes import Shape, unknown_type

_INCLUDE = re.compile(
    rb"(?=\n[ \t]*\*)(?:\n[ \t]*\*include[ \t]*"
    rb"|(?P<before>\n[ \t]*\*(?:node|element|elset)[ \t]*(?:,[^\n]*?)?))"
    rb',[ \t]*input[ \t]*=[ \t]*(?P<file>"[^"\n]*"|[^,\n]*)(?(before)(?P<after>[^\n]*)|[^\n]*)',
    re.IGNORECASE,
)
# A keyword line that ends in a comma goes on, if an option follows.
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)")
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
_NONE: IntArray = np.zeros(0, np.int64)
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}


@dataclass(frozen=True)
class _Keyword:
    name: str
    options: dict[str, str]
    data: bytes

    def option(self, key: str) -> str:
        if not self.options.get(key):
            raise damaged(f"*{self.name} has no {key}")
        return self.options[key]

    @property
    def values(self) -> bytes:
        """The data with spaces for commas, and 0 for an empty field."""
        return re.sub(rb",[ \t]*(?=,[ \t,]*[^\s,])", b",0", self.data).replace(b",", b" ")


@dataclass
class _Scope:
    """An instance, or the model around the instances. Its sets hold the draft's indices."""

    name: str
    numbering: Numbering
    first: int
    instances: dict[str, "_Scope"]
    sets: dict[str, IntArray] = field(default_factory=dict)
    shown: dict[str, str] = field(default_factory=dict)  # spelling of the sets that are groups
    surfaces: list[tuple[str, int, IntArray]] = field(default_factory=list)

    def numbered(self, wanted: IntArray) -> IntArray:
        """Sets may list numbers that no element has."""
        found = self.numbering.search(wanted)
        return self.first + found[found >= 0]

    def named(self, label: str) -> IntArray:
        """The elements of a set or number, which may follow an instance's name and a dot."""
        key = label.upper().replace('"', "")
        if key in self.sets:
            return self.sets[key]
        if key.isdigit():
            return self.first + self.numbering.find(np.array([int(key)]))
        instance, _, rest = key.partition(".")
        if instance not in self.instances:
            raise damaged(f"the element set {label!r} is used but not defined")
        return self.instances[instance].named(rest)


def companions(path: Path) -> list[Path]:
    """The included files."""
    return expand(path, _INCLUDE)[1]


def read(path: Path) -> Draft:
    """Element sets and element surfaces become the groups."""
    text = expand(path, _INCLUDE)[0]
    model, placed = _structure(_keywords(text))
    size = sum(len(keyword.data) + 100 for _, keywords in placed for keyword in keywords)
    if size > max(UNPACKED_BYTES, UNPACKED_RATIO * len(text)):
        raise InputError("the parts have too many instances; write a flat input file")
    draft = Draft()
    instances = {name.upper(): _scope(draft, name, keywords, {}) for name, keywords in placed}
    if len(instances) < len(placed):
        raise damaged("two instances have the same name")
    cut = bool(model) and model[-1].name == "ELEMENT" and not text.endswith(b"\n")
    _add_groups(draft, [*instances.values(), _scope(draft, "", model, instances, cut)])
    if model and model[-1].name in ("NODE", "ELEMENT", "ELSET", "SURFACE"):
        draft.note_open_end(text)
    return draft


def _keywords(text: bytes) -> list[_Keyword]:
    pieces = _KEYWORD.split(re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", text))
    if len(pieces) == 1:
        raise InputError("this is not an Abaqus input file: it has no *NODE or *ELEMENT line")
    keywords = []
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        name, *items = re.findall(rb'(?:"[^"]*"|[^,])+', line) or [b""]
        pairs = (item.partition(b"=") for item in items)
        options = {decode(key).upper(): decode(value) for key, _, value in pairs}
        keywords.append(_Keyword(" ".join(decode(name).upper().split()), options, data))
    return keywords


def _structure(keywords: list[_Keyword]) -> tuple[list[_Keyword], list[tuple[str, list[_Keyword]]]]:
    """The keywords outside all parts, and the name and keywords of each instance."""
    model: list[_Keyword] = []
    parts: dict[str, list[_Keyword]] = {}
    placed = []
    current = model
    for keyword in keywords:
        if keyword.name == "PART":
            current = parts[keyword.option("NAME").upper()] = []
        elif keyword.name == "INSTANCE":
            if keyword.option("PART").upper() not in parts:
                raise damaged(f"the part {keyword.option('PART')!r} is used but not defined")
            current = [*parts[keyword.option("PART").upper()], keyword]
            placed.append((keyword.option("NAME"), current))
        elif keyword.name in ("END PART", "END INSTANCE"):
            current = model
        else:
            current.append(keyword)
    names = {keyword.name for keyword in model}
    if current is not model or ("ASSEMBLY" in names and "END ASSEMBLY" not in names):
        raise damaged("a part, an instance or the assembly has no end")
    return model, placed or list(parts.items())


def _scope(
    draft: Draft,
    name: str,
    keywords: list[_Keyword],
    instances: dict[str, _Scope],
    cut: bool = False,
) -> _Scope:
    """Add the nodes and elements. `cut` says that the file stops within a line of elements."""
    labels, points = _nodes(keywords)
    nodes, offset = Numbering(labels, "node"), draft.n_nodes
    draft.add_nodes(points, offset)
    used = np.zeros(len(labels), bool)
    first, element_labels, blocks = draft.n_elements, [_NONE], {}
    for place, keyword in enumerate(keywords):
        if keyword.name == "ELEMENT" and not _NO_EXTENT.match(keyword.option("TYPE").upper()):
            shape, count = _element_type(keyword.option("TYPE").upper())
            values = numbers(keyword.data.replace(b",", b" "), np.int64)
            if len(values) % (1 + count):
                raise damaged(f"an element of type {keyword.option('TYPE')} lacks nodes")
            table = values.reshape(-1, 1 + count)
            if shape == Shape.LINE and count == 3:  # the middle node stands in the middle
                table = table[:, [0, 1, 3, 2]]
            connectivity = nodes.find(table[:, 1:])
            used[connectivity] = True
            blocks[place] = draft.add_elements(shape, offset + connectivity)
            element_labels.append(table[:, 0])
    if cut and not used.all():
        raise damaged("the file ends within its elements, and some nodes belong to none")
    scope = _Scope(name, Numbering(np.concatenate(element_labels), "element"), first, instances)
    for place, keyword in enumerate(keywords):
        label = keyword.options.get("ELSET", "")
        if keyword.name in ("ELEMENT", "ELSET") and label:
            members = _set(scope, keyword) if keyword.name == "ELSET" else blocks.get(place, _NONE)
            scope.sets[label.upper()] = np.union1d(scope.sets.get(label.upper(), _NONE), members)
            if "INTERNAL" not in keyword.options:
                scope.shown.setdefault(label.upper(), label)
    for keyword in keywords:
        label = keyword.options.get("ELSET", "")
        if keyword.name.endswith(" SECTION") and label.upper() in scope.sets:
            scope.shown.setdefault(label.upper(), label)  # internal, but it marks a material
        elif keyword.name == "SURFACE":
            _surface(draft, scope, keyword)
    return scope


def _nodes(keywords: list[_Keyword]) -> tuple[IntArray, FloatArray]:
    labels, blocks = [_NONE], [np.zeros((0, 3))]
    for keyword in keywords:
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
            labels.append(lines.column(0))
            blocks.append(points)
    points = np.concatenate(blocks)
    for keyword in keywords:
        if keyword.name == "INSTANCE":
            points = _position(points, keyword)
    return np.concatenate(labels), points


def _position(points: FloatArray, instance: _Keyword) -> FloatArray:
    """Translate, then rotate about the axis from a to b by an angle in degrees."""
    for line in instance.values.splitlines():
        values = numbers(line)
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        elif len(values) == 7:
            from scipy.spatial.transform import Rotation

            a, axis = values[:3], values[3:6] - values[:3]
            rotation = Rotation.from_rotvec(np.radians(values[6]) * axis / np.linalg.norm(axis))
            points = a + rotation.apply(points - a)
        else:
            raise damaged(f"the position of {instance.option('NAME')!r} cannot be read")
    return points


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


def _set(scope: _Scope, keyword: _Keyword) -> IntArray:
    if instance := keyword.options.get("INSTANCE"):
        if instance.upper() not in scope.instances:
            raise damaged(f"the instance {instance!r} is used but not defined")
        scope = scope.instances[instance.upper()]
    parts = [_NONE]
    if "GENERATE" in keyword.options:
        known = scope.numbering.sorted
        for line in keyword.values.splitlines():
            if values := numbers(line, np.int64).tolist():
                start, stop, step = [*values, 1][:3]
                within = known[known.searchsorted(start) : known.searchsorted(stop, "right")]
                parts.append(scope.numbered(within[(within - start) % (step or 1) == 0]))
    elif re.search(rb"[^\d\s,]", keyword.data):
        labels = filter(None, map(decode, set(re.split(rb"[,\n]", keyword.data))))
        parts += [scope.named(label) for label in labels]
    else:
        parts.append(scope.numbered(numbers(keyword.data.replace(b",", b" "), np.int64)))
    return np.concatenate(parts)


def _surface(draft: Draft, scope: _Scope, keyword: _Keyword) -> None:
    name = keyword.option("NAME")
    if keyword.options.get("TYPE", "ELEMENT").upper() != "ELEMENT" or (
        keyword.options.keys() & {"COMBINE", "CROP"}
    ):
        draft.notes.append(f"The surface {name} was left out: it is no list of element sides.")
        return
    numbered = rb"(?i)\n[ \t]*(\d+)[ \t]*,[ \t]*[SE](\d)[ \t,]*(?=\n|$)"
    pairs = np.array(re.findall(numbered, keyword.data), bytes).reshape(-1, 2).astype(np.int64)
    for side in np.unique(pairs[:, 1]):
        elements = scope.first + scope.numbering.find(pairs[pairs[:, 1] == side, 0])
        scope.surfaces.append((name, int(side), elements))
    for line in dict.fromkeys(re.sub(numbered, b"", keyword.data).splitlines()):
        label, word, *_ = [*map(decode, line.split(b",")), ""]
        if found := re.fullmatch(r"[SE](\d)|SPOS|SNEG|", word.upper()):
            if label:
                scope.surfaces.append((name, int(found[1] or 0), scope.named(label)))
        elif word.upper() not in ("END1", "END2", "EDGE"):
            raise damaged(f"the surface {name!r} has a side {word!r}")


def _add_groups(draft: Draft, scopes: list[_Scope]) -> None:
    """A name that several scopes use gets its instance's name in front."""
    users: dict[str, set[str]] = {}
    for scope in scopes:
        for key in [*scope.shown, *(name.upper() for name, _, _ in scope.surfaces)]:
            users.setdefault(key, set()).add(scope.name)

    def full(scope: _Scope, name: str) -> str:
        return f"{scope.name}.{name}" if scope.name and len(users[name.upper()]) > 1 else name

    for scope in scopes:
        for key, name in scope.shown.items():
            draft.add_group(full(scope, name), None, scope.sets[key])
        for name, side, elements in scope.surfaces:
            draft.add_sides(full(scope, name), None, elements, np.full(len(elements), side))
