"""Numbers as text, with no more digits than a solve supports. Rank-local."""

from collections.abc import Mapping
from math import ceil, floor, inf, isfinite, log10
from typing import Any

Report = Mapping[str, Any]

_MOST_DIGITS, _LEAST_DIGITS = 7, 3
# An energy norm below this share of the right side's is rounding.
_ROUNDING = 1e-12


def number(value: Any, digits: int = _MOST_DIGITS, noise: float = 0.0) -> str:
    """A number, a nested list of them, or a dash for none. What is below `noise` is left out.

    The entries of a list all end at the decimal place where the largest does.
    """
    if isinstance(value, list | tuple):
        noise = max(noise, resolution(value, digits))
        return "(" + ", ".join(number(entry, digits, noise) for entry in value) + ")"
    if value is None or isinstance(value, str):
        return "-" if value is None else value
    if not isfinite(value):
        return str(value)
    if abs(value) <= noise:
        return "0"
    if noise:
        digits = min(digits, max(floor(log10(abs(value))) - floor(log10(noise)), 1))
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if -4 <= int(exponent) < 6 or 0 < int(exponent) < len(mantissa.strip("-0")):
        return f"{float(f'{mantissa}e{exponent}'):.15g}"
    return f"{mantissa.rstrip('0').rstrip('.')}e{exponent}"


def largest(value: Any) -> float:
    """The largest magnitude in a nested list, where None counts as 0."""
    if isinstance(value, list | tuple):
        return max(map(largest, value), default=0.0)
    return abs(value) if isinstance(value, int | float) and isfinite(value) else 0.0


def resolution(value: Any, digits: int) -> float:
    """Half a unit of the last of these digits, in the largest entry."""
    size = largest(value)
    return 5 * 10.0 ** (floor(log10(size)) - digits) if size > 1e-290 else 0.0


def percent(share: float | None) -> str:
    """A relative error."""
    return "-" if share is None else f"{number(100 * share, 2)} %"


def work_has_meaning(case: Report) -> bool:
    """Whether the loads alone make the right side, so that `work` is theirs and converges."""

    def nonzero(item: Any) -> bool:
        return any(map(nonzero, item)) if isinstance(item, list) else item not in (None, 0, "0")

    material = case.get("material", {})
    tables = [*case.get("boundary", ()), *case.get("support", ())]
    tables += [material, *material.get("regions", {}).values()]
    return not any(
        nonzero(table.get(key)) for table in tables for key in ("value", "slope", "ambient")
    )


class Digits:
    """What the numbers of one report deserve.

    The solver's tolerance says what is noise. The error estimate says how many digits mean
    anything: one more than it promises, where values converge as the square of the energy error.
    """

    def __init__(self, report: Report, case: Report) -> None:
        iterates = report.get("solver", {}).get("name") != "direct"
        self._noise = max(10 * case.get("solver", {}).get("rtol", 1e-8) * iterates, 5e-8)
        self._noise = min(self._noise, 1e-3)
        self._extremes, mesh = report.get("extremes", {}), report.get("mesh", {})
        self.most = min(_MOST_DIGITS, round(-log10(self._noise)))
        relative = report.get("error_estimate", {}).get("relative")
        known = -log10(relative) if relative else _MOST_DIGITS
        self.slopes, self.values = (
            min(max(ceil(power * known) + 1, _LEAST_DIGITS), self.most) for power in (1, 2)
        )
        self._length = mesh.get("measure", 0.0) ** (1 / mesh.get("dim", 1))
        # Where nothing flows or nothing is stressed, only the right side can tell what is noise.
        # Boundary values swell it by the penalty, so it then serves only for a constant solution.
        work, size = abs(report.get("work") or 0.0), self._size("smoothed")
        ends = self._extremes.get("smoothed")
        constant = ends and ends["max"] - ends["min"] <= self._noise * size
        # Parts that do not touch may each have a constant of their own.
        constant = constant or report.get("energy_norm", inf) <= _ROUNDING * work**0.5
        share = self._noise / 10 if work_has_meaning(case) else 1e-11 if constant else 0.0
        self._least_norm = self._noise * work**0.5 / 10 if constant else 0.0
        self._least_force = share * work / size if size else 0.0
        power = mesh.get("dim", 1) - 1 + case.get("mesh", {}).get("axisymmetric", False)
        area = (self._length or 1.0) ** power
        self._least_stress = self._least_force / area * (report.get("problem") != "plate")

    def field(self, name: str, value: Any, uncertainty: Any = None) -> str:
        """A value of a field, with its uncertainty if it has one."""
        base = name.partition(":")[0]
        digits, noise = self.slopes, self._noise * self._size(base)
        if base == "smoothed":
            digits = self.values
            # Only the variation is in doubt, not an offset such as 273.15.
            entry = self._extremes.get(name)
            if entry and (spread := entry["max"] - entry["min"]) > 0:
                digits = min(digits + max(floor(log10(self._size(name) / spread)), 0), self.most)
        elif base == "slope":
            noise = self._noise * self._size("smoothed") / (self._length or 1.0)
        else:
            noise = max(noise, self._least_stress)
        return self._with(value, digits, noise, uncertainty)

    def force(self, value: Any, among: Any, uncertainty: Any = None) -> str:
        """A reaction or a flow, beside the others that it is `among`."""
        noise = max(self._noise * largest(among), self._least_force)
        return self._with(value, self.values, noise, uncertainty)

    def norm(self, value: float) -> str:
        """The energy norm."""
        return number(value, self.values, self._least_norm)

    def place(self, point: Any) -> str:
        """A point that was found, to a ten-thousandth of the body."""
        noise = resolution(self._length, 4)
        return "(" + ", ".join(number(x, 12, noise) for x in point) + ")"

    def _with(self, value: Any, digits: int, noise: float, uncertainty: Any) -> str:
        if uncertainty is None:
            return number(value, digits, noise)
        doubt = max(largest(uncertainty), noise)
        return f"{number(value, self.most, max(resolution(doubt, 2), noise))} ± {number(doubt, 2)}"

    def _size(self, name: str) -> float:
        """The largest magnitude of a field, or of the tensor that it comes from."""
        name = {"von_mises": "stress"}.get(name, name) if "stress" in self._extremes else name
        for word, tensor in (("principal_stress", "stress"), ("principal_moment", "moments")):
            name = tensor if name.startswith(word) else name
        entry = self._extremes.get(name, {})
        return largest([entry.get("min"), entry.get("max")])
