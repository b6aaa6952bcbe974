"""From values to colours, and the bar that explains them. Rank-local."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qopt_mpi.arrays import FloatArray, IntArray
from qopt_mpi.errors import InputError
from qopt_mpi.output.digits import number, resolution
from qopt_mpi.output.figure import literal
from qopt_mpi.output.options import Options

# If nine pixels of ten are within this share of the range from the median, linear is blank.
_CONCENTRATED = 0.17
_MOST_NAMES = 18


@dataclass(frozen=True)
class Scale:
    """Colours for the values from `low` to `high`.

    Attributes:
        centre, width: With a width, colours follow asinh((value - centre) / width): evenly near
            the centre, and by the logarithm far from it.
        cut: Whether there are values below `low`, and above `high`.
        words: What the bar's label says of the scale.
    """

    low: float
    high: float
    centre: float = 0.0
    width: float | None = None
    cut: tuple[bool, bool] = (False, False)
    words: str = ""

    @classmethod
    def of(cls, values: FloatArray, least: float, most: float, options: Options) -> "Scale":
        """The scale for the pixels' values, of a field that reaches from `least` to `most`."""
        asked = options.range or (-np.inf, np.inf)
        low, high = (a if np.isfinite(a) else b for a, b in zip(asked, (least, most), strict=True))
        if options.range and not low < high:
            raise InputError(f"the range leaves nothing: the field is from {least:g} to {most:g}")
        size = max(high, -low)
        if high - low <= 1e-7 * size:
            # A constant, whose rounding errors are not worth showing.
            return cls(high - (0.1 * size or 1), high + (0.1 * size or 1), high, words="constant")
        cut = least < low - 1e-7 * size, most > high + 1e-7 * size
        values = values[:: len(values) // 50_000 + 1]
        values = np.clip(np.append(values[np.isfinite(values)], [low, high]), low, high)
        if options.log:
            nearest = low / 10 if low > 0 else -high / 10
            typical = np.percentile(np.abs(values), 2)
            width = nearest if nearest > 1e-9 * size else max(typical, 1e-6 * size)
            return cls(low, high, 0.0, width, cut, "log scale")
        median = float(np.median(values))
        spread = np.percentile(np.abs(values - median), 90) / max(high - median, median - low)
        if options.log is False or options.range or not 1e-14 < spread <= _CONCENTRATED:
            return cls(low, high, cut=cut)
        span = high - low
        if min(median - low, high - median) < 0.12 * span:
            centre, finest = low if median - low < high - median else high, 1e-4
        else:
            # Around a background other than zero, the last digits would only show the mesh.
            centre, finest = (0.0, 1e-4) if abs(median) < 0.03 * span else (median, 1e-2)
        width = max(float(np.median(np.abs(values - centre))), finest * span)
        return cls(low, high, centre, width, cut, "stretched scale")

    def position(self, values: Any) -> FloatArray:
        """Where values lie on the bar, from 0 to 1."""
        low, high = self._stretch(self.low), self._stretch(self.high)
        return (self._stretch(np.asarray(values, float)) - low) / (high - low)

    def levels(self, count: int) -> FloatArray:
        """About so many round values, spread evenly over the bar and clear of its ends."""
        from matplotlib.ticker import MaxNLocator

        if self.width is None:
            found = MaxNLocator(count + 1, steps=[1, 2, 2.5, 5, 10]).tick_values(
                self.low, self.high
            )
        else:
            even = np.linspace(self._stretch(self.low), self._stretch(self.high), count + 2)
            values = self.centre + self.width * np.sinh(even)
            units = 10 ** np.floor(np.log10(np.gradient(values) * 0.9))
            found = np.unique(np.round(values / units) * units)
        return np.asarray(found[np.abs(self.position(found) - 0.5) < 0.49])

    def palette(self) -> Any:
        """Blue and red on the two sides of zero, if both matter; else viridis."""
        from matplotlib import colormaps, colors

        zero = float(self.position(0.0))
        if 1 / 6 < zero < 5 / 6 and self.words != "constant":
            shares = 0.5 + (np.linspace(0, 1, 256) - zero) / (2 * max(zero, 1 - zero))
            return colors.ListedColormap(colormaps["RdBu_r"](shares)).with_extremes(bad="0.6")
        return colormaps["viridis"].with_extremes(bad="0.6")

    def colours(self, values: FloatArray) -> IntArray:
        """Red, green and blue as bytes, shape (n, 3)."""
        if self.words == "constant":
            values = 0 * values + self.centre
        return np.asarray(self.palette()(self.position(values), bytes=True)[:, :3])

    def draw_bar(
        self, axes: Any, wide: bool, label: str, exact: Callable[[float], str], isolines: FloatArray
    ) -> None:
        """The bar, whose ends carry their own values, as `exact` writes them."""
        from matplotlib import cm, colors

        bar = axes.figure.colorbar(
            cm.ScalarMappable(colors.Normalize(0, 1), self.palette()),
            axes,
            orientation="horizontal" if wide else "vertical",
            label=literal(label + f" ({self.words})" * bool(self.words)),
            extend=("neither", "min", "max", "both")[self.cut[0] + 2 * self.cut[1]],
        )
        if self.words == "constant":
            bar.set_ticks([0.5], labels=[exact(self.centre)])
            return
        isolines = isolines[(isolines > self.low) & (isolines < self.high)]
        (axes.vlines if wide else axes.hlines)(self.position(isolines), 0, 1, color="k", lw=0.4)
        levels = (
            isolines if 2 < len(isolines) <= (5 if wide else 12) else self.levels(4 if wide else 7)
        )
        levels = levels[np.abs(self.position(levels) - 0.5) < (0.37 if wide else 0.45)]
        noise = resolution(self.high - self.low, 12)
        texts = [exact(self.low), exact(self.high), *(number(v, 10, noise) for v in levels)]
        bar.set_ticks([0, 1, *self.position(levels)], labels=texts)

    def _stretch(self, values: Any) -> Any:
        return values if self.width is None else np.arcsinh((values - self.centre) / self.width)


@dataclass(frozen=True)
class Categories:
    """Colours for numbers that stand for names. Number 0 is grey."""

    present: IntArray
    names: Mapping[int, str]

    @property
    def has_bar(self) -> bool:
        """Whether there are few enough for a colour each."""
        return len(self.present) <= _MOST_NAMES

    def colours(self, values: np.ndarray) -> IntArray:
        """Red, green and blue as bytes, shape (n, 3)."""
        from matplotlib import colormaps

        table = colormaps["tab20"](np.r_[0:14:2, 16:20:2, 1:14:2, 17:20:2], bytes=True)[:, :3]
        order = np.searchsorted(self.present[self.present != 0], values)
        return np.where((values != 0)[:, None], table[order % len(table)], np.uint8(215))

    def draw_bar(self, axes: Any, label: str) -> None:
        """The bar, with a name beside each colour."""
        from matplotlib import cm, colors

        count = len(self.present)
        palette = colors.ListedColormap(self.colours(self.present) / 255)
        scale = cm.ScalarMappable(colors.Normalize(-0.5, count - 0.5), palette)
        names = [literal(self.names.get(value, str(value))) for value in self.present.tolist()]
        axes.figure.colorbar(scale, axes, label=label).set_ticks(range(count), labels=names)
