"""What people call the fields and the entries of a report. Rank-local."""

from collections.abc import Mapping
from math import hypot
from typing import Any

from qopt_mpi.output.components import TENSOR, component_names
from qopt_mpi.output.digits import Report, number

_QUANTITIES = {"elasticity": "displacement", "plate": "deflection"}
_WORDS = {
    "von_mises": "von Mises stress",
    "cell_von_mises": "von Mises stress by cell",
    "principal_stress_max": "largest principal stress",
    "principal_stress_min": "least principal stress",
    "principal_moment_max": "largest principal moment",
    "principal_moment_min": "least principal moment",
    "indicator": "error indicator",
    "boundary_flux": "outflow",
    "reactions": "reaction",
    "supports": "support force",
    "moments": "moment",
    "shear": "shear force",
}
# The entries of a probe that are not values of fields.
_NO_FIELDS = ("at", "distance", "uncertainty")


def printable(text: object) -> str:
    """One line of a user's text, without control characters or bytes of unknown encoding."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in str(text))


def quantity(case: Report) -> str:
    """The name of the solution."""
    given = case.get("output", {}).get("quantity")
    return printable(given or _QUANTITIES.get(case.get("problem", ""), "u"))


def field_label(field: str, case: Report) -> str:
    """The words for a field or a component, such as "smoothed:x"."""
    name, _, component = field.partition(":")
    words = {"smoothed": quantity(case), "solution": f"{quantity(case)}, not smoothed"} | _WORDS
    plain = name if name.startswith("in_") else name.replace("_", " ")
    return printable(f"{words.get(name, plain)} {component}".strip())


def field_name(word: str, case: Report) -> str:
    """The field that a user means, who may call the solution by its quantity."""
    if word == quantity(case):
        return "smoothed"
    name, colon, component = word.rpartition(":")
    return f"smoothed:{component}" if colon and name == quantity(case) else word


def settings_label(settings: Report) -> str:
    """Keys or parameters with their values."""
    return ", ".join(
        printable(f"{key}={number(value) if isinstance(value, float) else value}")
        for key, value in settings.items()
    )


def case_name(entry: Report, index: int) -> str:
    """The name that a case of a sweep was given, or else its number from 1."""
    name, first = entry.get("name"), next(iter(entry.get("parameters", ())), "")
    return str(index + 1) if not name or name.startswith(f"{first} = ") else name


def case_label(entry: Report, index: int) -> str:
    """One case of a sweep: its name or number, and its parameters."""
    name = printable(case_name(entry, index))
    return f"{name} ({settings_label(entry['parameters'])})" if entry.get("parameters") else name


def probe_fields(probe: Report) -> dict[str, Any]:
    """The values at a probe, by the names of their fields."""
    return {"smoothed" if k == "value" else k: v for k, v in probe.items() if k not in _NO_FIELDS}


def components(value: Any) -> dict[str, Any]:
    """The entries of a vector or symmetric matrix by their axes; a scalar has the axis ""."""
    if not isinstance(value, list):
        return {"": value}
    if not isinstance(value[0], list):
        return dict(zip(component_names(len(value)) or [""], value, strict=True))
    pairs = {axes: ["xyz".index(axis) for axis in axes] for axes in TENSOR}
    return {axes: value[i][j] for axes, (i, j) in pairs.items() if j < len(value)}


def scalars(fields: Mapping[str, Any], lengths: bool = False) -> dict[str, Any]:
    """Single numbers under names such as "flux:x"; with `lengths`, also each vector's own."""
    found = {}
    for name, value in fields.items():
        parts = components(value)
        if lengths and "x" in parts and None not in parts.values():
            found[name] = hypot(*parts.values())
        found |= {f"{name}:{axes}" if axes else name: entry for axes, entry in parts.items()}
    return found
