"""The choices for a picture, from the command line's text or from Python. Rank-local."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError
from qopt_mpi.wording import suggestion

GRAPHS = ("lines", "sweep", "history")
_MOST_ISOLINES = 200
# From which azimuth and elevation an axis points at the viewer.
_SIDES = {
    "x": (0, 0),
    "y": (90, 0),
    "z": (-90, 90),
    "-x": (180, 0),
    "-y": (-90, 0),
    "-z": (-90, -90),
}


@dataclass(frozen=True)
class Options:
    """Each is an option of `plot`, and None leaves the choice to it. Get them from `of`.

    Attributes:
        slice: An axis, and the level on it.
        window: The lower and the upper corner, infinite where not given; shape (2, 3).
        range: The values at the ends of the colour bar; one may be infinite.
        log: False asks for a linear scale.
        isolines: Their number, or their values.
        view: Azimuth and elevation, in degrees.
    """

    field: str | None = None
    slice: tuple[int, float] | None = None
    scale: float | None = None
    mesh: bool = False
    window: FloatArray | None = None
    range: tuple[float, float] | None = None
    log: bool | None = None
    isolines: int | tuple[float, ...] | None = None
    view: tuple[float, float] | None = None
    marks: bool = True
    graph: str | None = None

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Read and check them.

        Raises:
            InputError: One is unknown or malformed.
        """
        known, checked = [entry.name for entry in fields(cls)], {}
        for name, value in given.items():
            if name not in known:
                raise InputError(f"plot has no option {name!r}.{suggestion(name, known)}")
            if value is not None:
                reader, form = _READERS[name]
                try:
                    checked[name] = reader(value)
                except (TypeError, ValueError, AttributeError, KeyError):
                    raise InputError(f"the {name} {value!r} is not {form}") from None
        return cls(**checked)


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _finite(value: Any) -> float:
    _require(abs(float(value)) < 1e300)
    return float(value)


def _numbers(value: Any) -> tuple[float, ...]:
    return tuple(map(_finite, value.split(",") if isinstance(value, str) else value))


def _interval(value: Any) -> tuple[float, float]:
    low, high = (
        default if end is None or str(end).strip() == "" else _finite(end)
        for end, default in zip(
            value.split(":") if isinstance(value, str) else value, (-np.inf, np.inf), strict=True
        )
    )
    _require(low < high)
    return low, high


def _axis(name: str) -> int:
    return ["x", "y", "z"].index(name.strip().lower())


def _plane(text: str) -> tuple[int, float]:
    axis, level = text.split("=")
    return _axis(axis), _finite(level)


def _window(value: Any) -> FloatArray:
    pairs = (
        value.items() if isinstance(value, Mapping) else (p.split("=") for p in value.split(","))
    )
    box = np.array([[-np.inf] * 3, [np.inf] * 3])
    for axis, interval in pairs:
        box[:, _axis(axis)] = _interval(interval)
    return box


def _isolines(value: Any) -> int | tuple[float, ...]:
    if isinstance(value, Integral) or (isinstance(value, str) and re.fullmatch(r"\d+", value)):
        _require(0 <= int(value) <= _MOST_ISOLINES)
        return int(value)
    levels = sorted(set(_numbers(value.rstrip(",") if isinstance(value, str) else value)))
    _require(len(levels) <= _MOST_ISOLINES)
    return tuple(levels)


def _view(value: Any) -> tuple[float, float]:
    is_side = isinstance(value, str) and value.lower().lstrip("+") in _SIDES
    azimuth, elevation = _SIDES[value.lower().lstrip("+")] if is_side else _numbers(value)
    return azimuth, elevation


_READERS: dict[str, tuple[Any, str]] = {
    "field": (str.strip, "a name"),
    "slice": (_plane, "an axis and a number, such as z=0.5"),
    "scale": (_finite, "a finite number"),
    "window": (_window, "ascending ranges by axis, such as x=0:1,y=2:3"),
    "range": (_interval, "a lower and a higher value, such as 0:100"),
    "isolines": (_isolines, f"a count up to {_MOST_ISOLINES}, or values such as 10,12.5,15"),
    "view": (_view, "an axis such as z or -y, or azimuth and elevation such as 30,20"),
    "graph": (lambda name: GRAPHS[GRAPHS.index(name)], f"one of {', '.join(GRAPHS)}"),
    **dict.fromkeys(("mesh", "log", "marks"), (bool, "true or false")),
}
