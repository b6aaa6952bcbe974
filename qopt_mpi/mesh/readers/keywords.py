"""The syntax of Abaqus input files: keywords, and the parts and instances that they form."""

import re
from dataclasses import dataclass

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.mesh.readers.scan import damaged, decode, numbers

INCLUDE = re.compile(
    rb"(?=\n[ \t]*\*)(?:\n[ \t]*\*include[ \t]*"
    rb"|(?P<before>\n[ \t]*\*(?:node|element|elset|nset)[ \t]*(?:,[^\n]*?)?))"
    rb',[ \t]*input[ \t]*=[ \t]*(?P<file>"[^"\n]*"|[^,\n]*)(?(before)(?P<after>[^\n]*)|[^\n]*)',
    re.IGNORECASE,
)
# A keyword line that ends in a comma goes on, if an option follows.
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)")


@dataclass(frozen=True)
class Keyword:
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


def keywords_of(text: bytes) -> list[Keyword]:
    pieces = _KEYWORD.split(re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", text))
    if len(pieces) == 1:
        raise InputError("this is not an Abaqus input file: it has no *NODE or *ELEMENT line")
    keywords = []
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        name, *items = re.findall(rb'(?:"[^"]*"|[^,])+', line) or [b""]
        pairs = (item.partition(b"=") for item in items)
        options = {decode(key).upper(): decode(value) for key, _, value in pairs}
        keywords.append(Keyword(" ".join(decode(name).upper().split()), options, data))
    return keywords


def structure(keywords: list[Keyword]) -> tuple[list[Keyword], list[tuple[str, list[Keyword]]]]:
    """The keywords outside all parts, and the name and keywords of each instance."""
    model: list[Keyword] = []
    parts: dict[str, list[Keyword]] = {}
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


def position(points: FloatArray, instance: Keyword) -> FloatArray:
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
