"""Pictures of results."""

import sys

import numpy as np
import pytest
from mpi4py import MPI
from support.meshes import distorted

from qopt_mpi.errors import InputError
from qopt_mpi.output import convergence, painting, plot
from qopt_mpi.output.colours import Scale
from qopt_mpi.output.raster import rasterise
from qopt_mpi.output.result import write_result

pytest.importorskip("matplotlib")


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[-1] + x[-1]


def result(folder, dim, problem="poisson", **functions):
    mesh, path = distorted(MPI.COMM_SELF, dim, 2), folder / "result.vtkhdf"
    functions = functions or {"smoothed": lambda x: cubic(x)[None], "flux": lambda x: x}
    fields = {k: lambda c, q, f=f: f(mesh.points(c, q)) for k, f in functions.items()}
    empty = {name: {} for name in ("cell_fields", "stored", "materials", "report")}
    write_result(path, mesh, degree=3, point_fields=fields, case={"problem": problem}, **empty)
    return path


@pytest.fixture
def draw(monkeypatch, tmp_path):
    """Plot coarsely; give the axes, and the position and value of every covered pixel."""
    seen, original = {}, Scale.colours

    def colours(scale, values):
        seen["values"], seen["scale"] = values, scale
        return original(scale, values)

    def paint(axes, picture, *rest):
        left, right, bottom, top = picture.extent
        pixels = (np.argwhere(picture.covered) + 0.5) / picture.covered.shape
        seen["x"] = (pixels[:, ::-1] * [right - left, top - bottom] + [left, bottom]).T
        painting.paint(axes, picture, *rest)

    def run(path, **options):
        plot.plot_result(path, tmp_path / "picture.png", **options)
        return seen["axes"], seen.get("x"), seen.get("values")

    monkeypatch.setattr(painting, "_PIXELS_AN_INCH", 20)
    monkeypatch.setattr(plot, "paint", paint)
    monkeypatch.setattr(Scale, "colours", colours)
    monkeypatch.setattr(plot, "save", lambda figure, _: seen.update(axes=figure.axes[0]))
    return run


def test_the_nearest_triangle_hides_the_others():
    flat = np.array([[0, 0, 0], [8, 0, 0], [0, 8, 0]], float)
    tilted = flat + np.outer([-2.5, 5.5, -2.5], [0, 0, 1])
    seen, weights = rasterise(np.array([tilted, flat, flat - [0, 0, 9]]), (9, 9))
    row, column = np.indices((9, 9)).reshape(2, -1)
    np.testing.assert_array_equal(seen, np.where(row + column > 8, -1, column < 2.5))
    np.testing.assert_allclose(weights[seen >= 0, 1], column[seen >= 0] / 8, atol=1e-15)


def test_a_curve(tmp_path, draw):
    x, y = draw(result(tmp_path, 1))[0].lines[0].get_data()
    assert (x[0], x[-1]) == (0, 1)
    np.testing.assert_allclose(y, cubic([x]), atol=1e-13)


@pytest.mark.parametrize(
    ("field", "exact"),
    [
        (None, cubic),
        ("flux", lambda x: np.hypot(*x)),
        ("flux:y", lambda x: x[1]),
        ("in_left", lambda x: x[0] < 0.5),
    ],
)
def test_every_pixel_shows_the_field(tmp_path, draw, field, exact):
    _, x, values = draw(result(tmp_path, 2), field=field, mesh=True)
    assert len(values) == 112**2
    np.testing.assert_allclose(values, exact(x), atol=1e-12)


@pytest.mark.parametrize("level", [0, 0.3, 0.5, 1])
def test_a_slice_is_whole_even_along_faces(tmp_path, draw, level):
    axes, x, values = draw(result(tmp_path, 3), slice=f"x = {level}")
    assert (axes.get_xlabel(), axes.get_ylabel(), len(values)) == ("y", "z", 112**2)
    np.testing.assert_allclose(values, cubic([level, *x]), atol=1e-5)


def test_a_surface_shows_its_near_sides(tmp_path, draw):
    path = result(tmp_path, 3)
    x, y, z = (draw(path, field=f"flux:{axis}")[2] for axis in "xyz")
    np.testing.assert_allclose(np.maximum.reduce([x, 1 - y, z]), 1)


def test_a_constant_surface_gives_way_to_a_slice(tmp_path, draw):
    path = result(tmp_path, 3, smoothed=lambda x: 5 + (x > 1e-9).all(0, keepdims=True) * 0.0)
    assert draw(path)[0].get_title() == "result.vtkhdf"
    path = result(tmp_path, 3, smoothed=lambda x: 5 + (x * (1 - x)).prod(0, keepdims=True))
    axes, _, values = draw(path)
    assert axes.get_title().endswith(", 5 on the surface")
    assert values.max() > 5.01


@pytest.mark.parametrize(("scale", "used"), [(None, 100), (500, 500)])
def test_an_elastic_body_is_deformed(tmp_path, draw, scale, used):
    functions = {"smoothed": lambda x: x * [[[1e-3]], [[0]]], "von_mises": lambda x: x[:1]}
    axes, x, values = draw(result(tmp_path, 2, "elasticity", **functions), scale=scale)
    assert axes.get_title().endswith(f"displacement × {used}")
    np.testing.assert_allclose(values * (1 + used * 1e-3), x[0], atol=1e-12)


@pytest.mark.parametrize(
    ("dim", "options", "message"),
    [
        (2, {"field": "heat"}, "no field 'heat'.*flux, in_left, in_right, smoothed, tag"),
        (2, {"field": "flux:w"}, "components are: x, y, z"),
        (2, {"field": "smoothed:x"}, "is a scalar"),
        (2, {"scale": 2}, "only for elasticity"),
        (1, {"slice": "x=0.5"}, "needs a 3D result"),
        (3, {"slice": "z=0,5"}, "such as z=0.5"),
        (3, {"slice": "z=2"}, "misses the mesh, whose z is from 0 to 1"),
    ],
)
def test_bad_options_are_refused(tmp_path, draw, dim, options, message):
    with pytest.raises(InputError, match=message):
        draw(result(tmp_path, dim), **options)


def test_the_file_shows_each_tag_in_its_colour(tmp_path, monkeypatch):
    monkeypatch.setattr(painting, "_PIXELS_AN_INCH", 20)
    plot.plot_result(result(tmp_path, 2), tmp_path / "tags.png", field="tag")
    image = pytest.importorskip("matplotlib.image").imread(tmp_path / "tags.png")
    left, right = image[len(image) // 2, [image.shape[1] // 4, 2 * image.shape[1] // 3]]
    assert (left[:3].argmax(), right[:3].argmax()) == (2, 0)


def test_a_convergence_plot_states_slopes(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(convergence, "save", lambda figure, _: figures.append(figure))
    series = {"l2": ([1, 2, 4, 8], [1, 0.25, 0.0625, 0]), "exact": ([1, 2], [0, 0])}
    convergence.plot_convergence(series, tmp_path / "rates.png", "1/h", "error")
    assert [line.get_label() for line in figures[0].axes[0].lines] == ["l2  (slope -2.00)"]


def test_missing_matplotlib_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(InputError, match=r"qopt-mpi\[plot\]"):
        convergence.plot_convergence({}, tmp_path / "rates.png", "h", "error")
